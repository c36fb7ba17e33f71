/* Timers, in a heap of fixed capacity. Times are nanoseconds on the driver's clock. */
#pragma once
#include "core/frame.h"

struct dp_worker;

/* Lives inside the state that it serves; all zeros is a stopped timer. */
struct dp_timer {
    void (*fire)(struct dp_worker *worker, struct dp_timer *timer);
    uint64_t deadline;
    size_t place; /* in the heap, from 1 */
};

struct dp_timers {
    struct dp_timer **heap;
    size_t count, capacity;
};

/* C only. */
#define DP_NEVER UINT64_MAX
#define DP_SECOND UINT64_C(1000000000)
#define DP_MILLISECOND (DP_SECOND / 1000)
#define DP_MICROSECOND (DP_SECOND / 1000000)
#define DP_CONTAINER(pointer, type, member)                                                        \
    ((type *)(void *)((char *)(pointer) - offsetof(type, member)))

/* Starts or moves a timer. False if the heap is full. */
bool dp_timer_set(struct dp_timers *timers, struct dp_timer *timer, uint64_t deadline);
void dp_timer_stop(struct dp_timers *timers, struct dp_timer *timer);

DP_INLINE uint64_t dp_timers_deadline(const struct dp_timers *timers) {
    return timers->count ? timers->heap[1]->deadline : DP_NEVER;
}
