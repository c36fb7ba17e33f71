#include "impair/impair.h"
#include "core/behaviour.h"

/* While a frame waits, its time of arrival lies in front of it. */
static void *note_of(const struct dp_frame *frame) { return frame->data - sizeof(uint64_t); }

static uint64_t arrival_of(const struct dp_frame *frame) {
    uint64_t arrival;
    memcpy(&arrival, note_of(frame), sizeof arrival);
    return arrival;
}

/* By the hooks of now, since the tables may have changed while it waited. */
static void go_on(struct dp_worker *worker, struct dp_frame *frame) {
    if (frame->flags & DP_EGRESS) {
        dp_transmit(worker, frame, &worker->ports[frame->out_port]);
        return;
    }
    uint32_t hook = worker->ports[frame->port].hooks.ingress;
    if (hook && worker->behaviours[worker->actions[hook].behaviour].function == dp_impair)
        hook = worker->actions[hook].next;
    if (hook)
        dp_apply(worker, frame, hook);
    else
        dp_accept(worker, frame);
}

static void release(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_list *waiting = &DP_CONTAINER(timer, struct dp_impairment, timer)->waiting;
    while (waiting->count && arrival_of(waiting->first) <= worker->now)
        go_on(worker, dp_list_take(waiting));
    if (waiting->count)
        dp_timer_set(&worker->timers, timer, arrival_of(waiting->first));
}

static void delay(struct dp_worker *worker, struct dp_impairment *impairment,
                  struct dp_frame *frame, uint64_t arrival) {
    struct dp_list *waiting = &impairment->waiting, earlier = {0};
    if (arrival <= worker->now && !waiting->count) {
        go_on(worker, frame);
        return;
    }
    memcpy(note_of(frame), &arrival, sizeof arrival);
    if (waiting->count && arrival < arrival_of(waiting->last)) {
        while (arrival_of(waiting->first) <= arrival)
            dp_list_add(&earlier, dp_list_take(waiting));
        dp_list_add(&earlier, frame);
        dp_list_prepend(waiting, &earlier);
    } else {
        dp_list_add(waiting, frame);
    }
    impairment->timer.fire = release;
    if (waiting->first == frame)
        dp_timer_set(&worker->timers, &impairment->timer, arrival);
}

/* A quarter of the buffers stays free for the router's own work. */
static bool may_wait(const struct dp_pool *pool, const struct dp_frame *frame) {
    return dp_is_large(pool, frame) ? pool->large.count > pool->large_count / 4
                                    : pool->small.count > pool->small_count / 4;
}

static void impair(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    struct dp_impairment *impairment = (struct dp_impairment *)argument;
    uint64_t arrivals[2];
    int copies = may_wait(&worker->pool, frame)
                     ? dp_cross(&impairment->channel, frame, worker->now, arrivals)
                     : DP_QUEUE_FULL;
    if (copies < 1) {
        dp_drop(worker, frame, copies ? "impair_queue_full" : "impair_lost");
        return;
    }
    struct dp_frame *twin = copies == 2 ? dp_clone(worker, frame) : NULL;
    delay(worker, impairment, frame, arrivals[0]);
    if (twin)
        delay(worker, impairment, twin, arrivals[1]);
}
DP_BEHAVIOUR(dp_impair, impair)

void dp_impairment_end(struct dp_worker *worker, struct dp_impairment *impairment) {
    dp_timer_stop(&worker->timers, &impairment->timer);
    while (impairment->waiting.count)
        go_on(worker, dp_list_take(&impairment->waiting));
    dp_run(worker);
}
