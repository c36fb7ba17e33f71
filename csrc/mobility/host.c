/* "Forward if present" and "buffer and forward": section 3.3.1. The last segment is the workload.
 */
#include "mobility/mobility.h"

enum { FIRST_ASK_GAP = 4, LAST_ASK_GAP = 512 }; /* milliseconds */

static struct dp_neighbour *neighbour_of(const struct dp_worker *worker,
                                         const struct dp_workload *workload) {
    return worker->next_hops[workload->next_hop];
}

static bool is_present(const struct dp_worker *worker, const struct dp_workload *workload) {
    return neighbour_of(worker, workload)->port->up;
}

static bool leads_on(const struct dp_workload *workload) {
    return !workload->buffers && ((const struct dp_srh *)workload->srh)->segments_left > 1;
}

static void note_path(struct dp_workload *workload, const struct dp_srh *srh, bool buffers) {
    size_t size = dp_extension_size(srh);
    workload->buffers = buffers;
    if (size <= sizeof workload->srh)
        memcpy(workload->srh, srh, size);
    else
        ((struct dp_srh *)workload->srh)->segments_left = 0;
}

/* For a frame whose SRH is out already. */
static void pass_on(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct dp_workload *workload = context;
    size_t size = dp_extension_size(workload->srh);
    frame->flags &= ~DP_UNSENT;
    if (!dp_make_way(worker, frame, size, pass_on, workload))
        return;
    dp_put_srh(frame, workload->srh);
    dp_note_insertion(frame, size);
    dp_next_segment(worker, frame);
    dp_route(worker, frame);
}

static void deliver(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct dp_workload *workload = context;
    frame->owner = workload->owner;
    dp_send(worker, frame, neighbour_of(worker, workload));
}

/* A guest may be slower to come up than its link, and a second between questions is too long. */
static void ask(struct dp_worker *worker, struct dp_workload *workload) {
    if (workload->ask_at > worker->now)
        return;
    uint64_t gap = workload->ask_gap ? 2 * workload->ask_gap : FIRST_ASK_GAP;
    workload->ask_gap = gap < LAST_ASK_GAP ? gap : LAST_ASK_GAP;
    workload->ask_at = worker->now + workload->ask_gap * DP_MILLISECOND;
    dp_neighbour_seek(worker, neighbour_of(worker, workload));
}

/* A whole buffer at once would overflow the queues of whoever gets it. */
static void release(struct dp_worker *worker, struct dp_workload *workload,
                    void (*send)(struct dp_worker *, struct dp_frame *, const void *)) {
    struct dp_frame *frame;
    for (size_t left = (size_t)workload->buffer.shared->release + workload->arrived;
         left-- && (frame = dp_buffer_take(worker, &workload->buffer));)
        send(worker, frame, workload);
    workload->ask_at = workload->ask_gap = 0;
}

static void tend(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_workload *workload = DP_CONTAINER(timer, struct dp_workload, timer);
    uint64_t expiry = dp_buffer_expire(worker, &workload->buffer);
    if (expiry == DP_NEVER)
        return;
    uint64_t next = worker->now + DP_MILLISECOND;
    if (is_present(worker, workload)) {
        if (dp_neighbour_is_known(neighbour_of(worker, workload)))
            release(worker, workload, deliver);
        else
            ask(worker, workload);
    } else if (workload->buffers) {
        next = expiry;
    } else if (leads_on(workload)) {
        release(worker, workload, pass_on);
    } else {
        dp_buffer_drop(worker, &workload->buffer, "workload_absent");
    }
    workload->arrived = 0;
    dp_timer_set(&worker->timers, timer, next);
}

static void tend_at(struct dp_worker *worker, struct dp_workload *workload, uint64_t time) {
    workload->timer.fire = tend;
    if (!workload->timer.place || time < workload->timer.deadline)
        dp_timer_set(&worker->timers, &workload->timer, time);
}

void dp_workload_changed(struct dp_worker *worker, struct dp_workload *workload) {
    if (!is_present(worker, workload))
        dp_neighbour_doubt(worker, neighbour_of(worker, workload));
    workload->ask_at = workload->ask_gap = workload->arrived = 0;
    workload->timer.fire = tend;
    tend(worker, &workload->timer);
    dp_run(worker);
}

void dp_workload_end(struct dp_worker *worker, struct dp_workload *workload) {
    dp_timer_stop(&worker->timers, &workload->timer);
    dp_buffer_drop(worker, &workload->buffer, "workload_absent");
}

static void hold(struct dp_worker *worker, struct dp_frame *frame, struct dp_workload *workload) {
    bool present = is_present(worker, workload);
    bool stays = !present && workload->buffers;
    workload->arrived += !stays && !(frame->flags & DP_UNSENT);
    dp_buffer_add(worker, frame, &workload->buffer);
    if (present && !dp_neighbour_is_known(neighbour_of(worker, workload)))
        ask(worker, workload);
    tend_at(worker, workload,
            worker->now + (stays ? workload->buffer.shared->nanoseconds : DP_MILLISECOND));
}

static struct dp_workload *find(const struct dp_host *host, const union dp_address *address) {
    uint32_t place = dp_lpm_ipv6(&host->by_address, address);
    return place ? host->workloads[place - 1] : NULL;
}

/* The link has gone down, and the router has not heard of it yet. What waits is younger. */
static void take_back(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_host *host) {
    struct dp_workload *workload = find(host, &dp_ipv6(frame)->destination);
    if (!workload)
        dp_drop(worker, frame, "unknown_workload");
    else if (leads_on(workload) && dp_buffer_is_empty(&workload->buffer))
        pass_on(worker, frame, workload);
    else
        hold(worker, frame, workload);
}
DP_BEHAVIOUR(dp_mobility_returned, take_back)

static void mark(struct dp_worker *worker, struct dp_frame *frame, struct dp_marker *marker,
                 enum dp_presence presence, bool last) {
    if (marker->hosts < sizeof marker->presence)
        marker->presence[marker->hosts++] = (uint8_t)presence;
    if (last) {
        dp_marker_send(worker, frame, marker, &dp_ipv6(frame)->destination, &dp_ipv6(frame)->source,
                       NULL);
        dp_consume(worker, frame);
    } else {
        dp_next_segment(worker, frame);
        dp_route(worker, frame);
    }
}

static void arrive(struct dp_worker *worker, struct dp_frame *frame, const struct dp_host *host) {
    if (!dp_may_advance(worker, frame, &host->keyring))
        return;
    const struct dp_srh *srh = dp_routing(frame);
    struct dp_workload *workload = find(host, &srh->segments[0]);
    bool present = workload && is_present(worker, workload);
    bool last = host->buffers || srh->segments_left == 1;
    bool backlog = workload && !dp_buffer_is_empty(&workload->buffer);
    if (workload)
        note_path(workload, srh, host->buffers);
    if (backlog && !present && !host->buffers)
        tend_at(worker, workload, worker->now + DP_MILLISECOND);
    bool passing_on = backlog && !present && leads_on(workload);
    if (dp_unlikely(dp_marker(frame))) {
        enum dp_presence here = backlog ? DP_CATCHING_UP : DP_PRESENT;
        if (passing_on) /* it would overtake what waits, and the gateway sends another */
            dp_consume(worker, frame);
        else
            mark(worker, frame, dp_marker(frame),
                 !workload ? DP_UNKNOWN_HERE
                 : present ? here
                           : DP_ABSENT,
                 last);
    } else if (present || passing_on || (workload && host->buffers)) {
        dp_ipv6(frame)->destination = srh->segments[0];
        dp_pop_srh(worker, frame, frame->routing);
        if (present && !backlog && dp_neighbour_is_known(neighbour_of(worker, workload)))
            deliver(worker, frame, workload);
        else
            hold(worker, frame, workload);
    } else if (last) {
        dp_drop(worker, frame, workload ? "workload_absent" : "unknown_workload");
    } else {
        dp_next_segment(worker, frame);
        dp_route(worker, frame);
    }
}
DP_BEHAVIOUR(dp_mobility_host, arrive)
