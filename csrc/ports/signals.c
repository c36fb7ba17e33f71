#include "ports/signals.h"

#include <pthread.h>
#include <sys/uio.h>
#include <unistd.h>

static const struct {
    int number;
    const char *name;
} CRASHES[] = {{SIGSEGV, "SIGSEGV"},
               {SIGBUS, "SIGBUS"},
               {SIGFPE, "SIGFPE"},
               {SIGILL, "SIGILL"},
               {SIGABRT, "SIGABRT"}};

/* Signal handlers belong to the process, and so does this state. */
static struct sigaction former_handlers[NSIG];
static pthread_key_t own_worker;
static unsigned seconds_to_stop;

static struct iovec text(const char *words) { return (struct iovec){(void *)words, strlen(words)}; }

static void crashed(int number, siginfo_t *cause, void *context) {
    (void)context;
    const struct dp_worker *worker = pthread_getspecific(own_worker);
    for (size_t i = 0; worker && i < sizeof CRASHES / sizeof *CRASHES; i++) {
        struct iovec parts[] = {text("dataplane: crashed with "), text(CRASHES[i].name),
                                text(worker->running ? " in the behaviour " : " in a worker"),
                                text(worker->running ? worker->running : ""), text("\n")};
        if (CRASHES[i].number == number && writev(STDERR_FILENO, parts, 5) < 0)
            break;
    }
    /* A faulting instruction runs again, and meets the handler that was there before. */
    sigaction(number, &former_handlers[number], NULL);
    if (cause->si_code <= 0)
        raise(number);
}

static void install(void) {
    pthread_key_create(&own_worker, NULL);
    struct sigaction action = {.sa_sigaction = crashed, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    for (size_t i = 0; i < sizeof CRASHES / sizeof *CRASHES; i++)
        sigaction(CRASHES[i].number, &action, &former_handlers[CRASHES[i].number]);
}

void dp_report_crashes(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, install);
}

void dp_crash_watch_start(struct dp_crash_watch *watch, const struct dp_worker *worker) {
    dp_report_crashes();
    pthread_setspecific(own_worker, worker);
    sigaltstack(&(stack_t){.ss_sp = watch->stack, .ss_size = sizeof watch->stack}, &watch->former);
}

void dp_crash_watch_end(struct dp_crash_watch *watch) { sigaltstack(&watch->former, NULL); }

static void stopping(int number) {
    static volatile sig_atomic_t armed;
    if (!armed)
        alarm(seconds_to_stop);
    armed = true;
    former_handlers[number].sa_handler(number);
}

void dp_limit_stopping(unsigned seconds) {
    seconds_to_stop = seconds;
    struct sigaction action = {.sa_handler = stopping};
    sigaction(SIGTERM, &action, &former_handlers[SIGTERM]);
    sigaction(SIGINT, &action, &former_handlers[SIGINT]);
}
