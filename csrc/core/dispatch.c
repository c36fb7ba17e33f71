/* Moves frames through lookups, behaviours and drivers, one stage at a time.
 *
 * A lookup is a chain of dependent loads. In a loop of their own the chains of many frames overlap,
 * which they cannot once a store depends on the result. So lookups come first, and the frames then
 * go on in runs: those for next hops, and those for one behaviour. */
#include "core/offload.h"
#include "core/plugin.h"

/* Frames leave the queue before they are worked on, since that may queue them there again. */
static size_t take_batch(struct dp_queue *queue, struct dp_frame **frames) {
    size_t count = queue->count < DP_BATCH ? queue->count : DP_BATCH;
    memcpy(frames, queue->frames, count * sizeof *frames);
    queue->count -= count;
    memmove(queue->frames, queue->frames + count, queue->count * sizeof *frames);
    return count;
}

DP_INLINE bool has_ipv6(const struct dp_frame *frame, enum dp_family family) {
    return family == DP_IPV6 || (family != DP_IPV4 && dp_is_ipv6(frame));
}

/* Each run takes at least the first frame, and returns how many it took. */
DP_INLINE size_t forward_run(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                             enum dp_family fast_path) {
    const struct dp_action *actions = worker->actions;
    struct dp_neighbour **next_hops = worker->next_hops;
    size_t done = 0;
    for (; done < count; done++) {
        struct dp_frame *frame = frames[done];
        uint32_t next_hop = actions[frame->action].next_hop;
        if (dp_unlikely(!next_hop))
            break;
        const struct dp_neighbour *neighbour = next_hops[next_hop];
        if (fast_path) {
            if (dp_unlikely(!dp_takes_length(neighbour, frame->length)))
                break;
            dp_forward_plainly(frame, neighbour, has_ipv6(frame, fast_path));
            continue;
        }
        if (dp_unlikely(!dp_leaves_plainly(frame, neighbour)))
            break;
        if (!(frame->flags & DP_HOP_COUNTED)) {
            if (dp_unlikely(!dp_hop_is_plain(frame)))
                break;
            dp_lower_hop_limit(frame);
        }
        dp_send_plainly(frame, neighbour);
    }
    if (done)
        return done;
    const struct dp_action *action = &actions[frames[0]->action];
    DP_TRACE(worker, frames[0], "%s", action->label);
    if (dp_count_hop(worker, frames[0]))
        dp_send(worker, frames[0], next_hops[action->next_hop]);
    return 1;
}

static void add_to_queue(struct dp_worker *worker, struct dp_frame *frame, const void *queue) {
    dp_count_traffic(&worker->traffic[worker->actions[frame->action].counter], frame);
    if (worker->actions[frame->action].flags & DP_REWRITES)
        dp_remember_originals(worker, &frame, 1);
    dp_queue_add((struct dp_queue *)queue, frame);
}

DP_INLINE size_t behaviour_run(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                               const struct dp_action *action, bool fast_path) {
    struct dp_queue *queue = &worker->behaviours[action->behaviour].queue;
    struct dp_frame **out = queue->frames + queue->count;
    uint32_t number = frames[0]->action;
    uint16_t slow_path_flags = action->slow_path_flags | DP_TRACED;
    size_t done = 0;
    for (; done < count; done++) {
        struct dp_frame *frame = frames[done];
        if (dp_unlikely(frame->action != number) ||
            (!fast_path &&
             dp_unlikely(frame->flags & slow_path_flags || frame->steps >= DP_MAX_STEPS)))
            break;
        frame->steps = fast_path ? 1 : frame->steps + 1;
        frame->fast_path = fast_path;
        out[done] = frame;
    }
    queue->count += done;
    if (action->counter) {
        struct dp_traffic sum = worker->traffic[action->counter];
        for (size_t i = 0; i < done; i++)
            dp_count_traffic(&sum, out[i]);
        worker->traffic[action->counter] = sum;
    }
    if (action->flags & DP_REWRITES)
        dp_remember_originals(worker, out, done);
    if (done)
        return done;
    DP_TRACE(worker, frames[0], "%s", action->label);
    frames[0]->fast_path = false;
    if (frames[0]->steps++ >= DP_MAX_STEPS)
        dp_drop(worker, frames[0], "too_many_lookups");
    else if (frames[0]->flags & action->slow_path_flags)
        dp_to_wire(worker, frames[0], add_to_queue, queue);
    else
        add_to_queue(worker, frames[0], queue);
    return 1;
}

/* Packets to one SID or VIP come in trains, and its route lies deepest. */
DP_INLINE void look_up_ipv6(const struct dp_tables *tables, struct dp_frame **frames, size_t count,
                            bool fast_path) {
    const struct dp_lpm lpm = dp_lpm_open(&tables->fibs[0].ipv6);
    uint64_t last[2] = {0, 0};
    uint32_t found = dp_lpm_walk(lpm, &(union dp_address){0});
    for (size_t i = 0; i < count; i++) {
        struct dp_frame *frame = frames[i];
        if (!fast_path && frame->action != DP_LOOK_UP)
            continue;
        if (!fast_path && (dp_unlikely(!dp_is_ipv6(frame)) || dp_unlikely(frame->table))) {
            frame->action = dp_lookup(tables, frame);
            continue;
        }
        const union dp_address *address = &dp_ipv6(frame)->destination;
        if ((address->words[0] ^ last[0]) | (address->words[1] ^ last[1])) {
            last[0] = address->words[0];
            last[1] = address->words[1];
            found = dp_lpm_walk(lpm, address);
        }
        frame->action = found;
    }
}

static void look_up_in_stages(const struct dp_fib *fib, struct dp_frame **frames, size_t count,
                              bool ipv6) {
    const union dp_address *addresses[DP_BATCH];
    union dp_address ipv4[DP_BATCH];
    uint32_t *actions[DP_BATCH];
    size_t wanted = 0;
    for (size_t i = 0; i < count; i++) {
        struct dp_frame *frame = frames[i];
        if (frame->action != DP_LOOK_UP || frame->table || dp_is_ipv6(frame) != ipv6)
            continue;
        if (!ipv6)
            ipv4[i] = (union dp_address){.quads = {dp_ipv4(frame)->destination}};
        addresses[wanted] = ipv6 ? &dp_ipv6(frame)->destination : &ipv4[i];
        actions[wanted++] = &frame->action;
    }
    if (wanted)
        dp_lpm_many(ipv6 ? &fib->ipv6 : &fib->ipv4, addresses, actions, wanted);
}

static void look_up_plain(const struct dp_tables *tables, struct dp_frame **frames, size_t count,
                          bool ipv6) {
    const struct dp_fib *fib = &tables->fibs[0];
    if (dp_lpm_is_large(ipv6 ? &fib->ipv6 : &fib->ipv4)) {
        for (size_t i = 0; i < count; i++)
            frames[i]->action = DP_LOOK_UP;
        look_up_in_stages(fib, frames, count, ipv6);
    } else if (ipv6) {
        look_up_ipv6(tables, frames, count, true);
    } else {
        const struct dp_lpm lpm = dp_lpm_open(&fib->ipv4);
        for (size_t i = 0; i < count; i++)
            frames[i]->action = dp_lpm_walk_ipv4(lpm, dp_ipv4(frames[i])->destination);
    }
}

DP_INLINE void dispatch(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                        enum dp_family fast_path) {
    for (size_t i = 0; i < count;) {
        const struct dp_action *action = &worker->actions[frames[i]->action];
        i += action->next_hop ? forward_run(worker, frames + i, count - i, fast_path)
                              : behaviour_run(worker, frames + i, count - i, action, fast_path);
    }
}

/* No predictor can guess what comes next in mixed traffic, so this sorts it without branches. */
static void route_mixed(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    struct dp_frame *lists[2][DP_BATCH];
    size_t some = 0;
    for (size_t i = 0; i < count; i++) {
        lists[0][i - some] = lists[1][some] = frames[i];
        some += dp_is_ipv6(frames[i]);
    }
    look_up_plain(worker->tables, lists[0], count - some, false);
    look_up_plain(worker->tables, lists[1], some, true);
    some = 0;
    for (size_t i = 0; i < count; i++) {
        lists[0][i - some] = lists[1][some] = frames[i];
        some += !worker->actions[frames[i]->action].next_hop;
    }
    dispatch(worker, lists[0], count - some, DP_BOTH_FAMILIES);
    for (size_t i = 0; i < some; i++)
        behaviour_run(worker, lists[1] + i, 1, &worker->actions[lists[1][i]->action], true);
}

void dp_route_fast_path(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                        enum dp_family family) {
    if (family == DP_BOTH_FAMILIES) {
        route_mixed(worker, frames, count);
        return;
    }
    look_up_plain(worker->tables, frames, count, family == DP_IPV6);
    if (family == DP_IPV6)
        dispatch(worker, frames, count, DP_IPV6);
    else
        dispatch(worker, frames, count, DP_IPV4);
}

static void apply_pending(struct dp_worker *worker) {
    const struct dp_tables *tables = worker->tables;
    while (worker->pending.count) {
        struct dp_frame *frames[DP_BATCH];
        size_t count = take_batch(&worker->pending, frames);
        if (dp_lpm_is_large(&tables->fibs[0].ipv6))
            look_up_in_stages(&tables->fibs[0], frames, count, true);
        if (dp_lpm_is_large(&tables->fibs[0].ipv4))
            look_up_in_stages(&tables->fibs[0], frames, count, false);
        look_up_ipv6(tables, frames, count, false);
        dispatch(worker, frames, count, DP_ANY_FRAME);
    }
}

static bool run_behaviours(struct dp_worker *worker) {
    bool worked = false;
    apply_pending(worker);
    for (size_t i = 0; i < worker->behaviour_count; i++) {
        struct dp_behaviour *behaviour = &worker->behaviours[i];
        for (; behaviour->queue.count; worked = true) {
            struct dp_frame *frames[DP_BATCH];
            size_t count = take_batch(&behaviour->queue, frames);
            behaviour->packets += count;
            worker->running = behaviour->name;
            behaviour->function(worker, frames, count);
            worker->running = NULL;
            apply_pending(worker);
        }
    }
    return worked;
}

bool dp_flush(struct dp_worker *worker) {
    bool worked = false;
    for (struct dp_port *port = worker->ports; port < worker->ports + worker->port_count; port++) {
        size_t count = port->queue.count;
        if (!count)
            continue;
        port->queue.count = 0;
        if (dp_unlikely(worker->capture))
            dp_capture(worker->capture, worker->now, port->index, true, port->queue.frames, count);
        port->transmit(worker, port, port->queue.frames, count);
        worked = true;
    }
    return worked;
}

void dp_run(struct dp_worker *worker) {
    if (worker->dispatching)
        return;
    worker->dispatching = true;
    while (run_behaviours(worker) || dp_flush(worker))
        continue;
    worker->dispatching = false;
    if (worker->accelerator)
        worker->accelerator->after_run(worker);
}
