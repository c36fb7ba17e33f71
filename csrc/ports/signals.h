/* What a live router's process does about signals, where Python could not. */
#pragma once
#include "core/worker.h"

/* From now on, a crash on a worker's thread names the behaviour on standard error. */
void dp_report_crashes(void);

/* After SIGTERM or SIGINT the process is killed in that many seconds, unless alarm(2) is called
 * again. So it ends even if a plugin never lets go of the GIL. Their handlers are still called. */
void dp_limit_stopping(unsigned seconds);

/* C only. */
#include <signal.h>

/* It lives on a worker's thread. The handler has its own stack, in case the thread's overflows. */
struct dp_crash_watch {
    stack_t former;
    char stack[64 << 10];
};

void dp_crash_watch_start(struct dp_crash_watch *watch, const struct dp_worker *worker);
void dp_crash_watch_end(struct dp_crash_watch *watch);
