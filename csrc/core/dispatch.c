/* Moves frames through lookups, behaviours and drivers, one stage at a time.
 *
 * A lookup is a chain of dependent loads. In a loop of their own the chains of many frames overlap,
 * which they cannot once a store depends on the result. So lookups come first, and the frames then
 * go on in runs that share an action, whose pointers are read once. */
#include "core/behaviour.h"
#include "core/offload.h"

/* Frames leave the queue before they are worked on, since that may queue them there again. */
static size_t take_batch(struct dp_queue *queue, struct dp_frame **frames) {
    size_t count = queue->count < DP_BATCH ? queue->count : DP_BATCH;
    memcpy(frames, queue->frames, count * sizeof *frames);
    queue->count -= count;
    memmove(queue->frames, queue->frames + count, queue->count * sizeof *frames);
    return count;
}

/* Each run takes at least the first frame, and returns how many it took. */
static size_t forward_run(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                          const struct dp_action *action) {
    struct dp_neighbour *neighbour = worker->next_hops[action->next_hop];
    struct dp_port *port = neighbour->port;
    const struct dp_exit exit = dp_exit_to(neighbour);
    struct dp_frame **out = port->queue.frames + port->queue.count;
    uint32_t number = frames[0]->action;
    size_t done = 0;
    for (count = dp_is_open(neighbour) ? count : 0; done < count; done++) {
        struct dp_frame *frame = frames[done];
        if (frame->action != number || dp_unlikely(!dp_leaves_plainly(frame, &exit)))
            break;
        if (!(frame->flags & DP_HOP_COUNTED)) {
            if (dp_unlikely(!dp_hop_is_plain(frame)))
                break;
            dp_lower_hop_limit(frame);
        }
        dp_push_ethernet(frame, &exit);
        out[done] = frame;
    }
    port->queue.count += done;
    if (done)
        return done;
    DP_TRACE(worker, frames[0], "%s", action->label);
    if (dp_count_hop(worker, frames[0]))
        dp_send(worker, frames[0], neighbour);
    return 1;
}

static void add_to_queue(struct dp_worker *worker, struct dp_frame *frame, const void *queue) {
    (void)worker;
    dp_queue_add((struct dp_queue *)queue, frame);
}

static size_t behaviour_run(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                            const struct dp_action *action) {
    struct dp_queue *queue = &worker->behaviours[action->behaviour].queue;
    struct dp_frame **out = queue->frames + queue->count;
    uint32_t number = frames[0]->action;
    uint16_t attention = action->attention | DP_TRACED;
    size_t done = 0;
    for (; done < count; done++) {
        struct dp_frame *frame = frames[done];
        if (frame->action != number ||
            dp_unlikely(frame->flags & attention || frame->steps >= DP_MAX_STEPS))
            break;
        frame->steps++;
        out[done] = frame;
    }
    queue->count += done;
    if (done)
        return done;
    DP_TRACE(worker, frames[0], "%s", action->label);
    if (frames[0]->steps++ >= DP_MAX_STEPS)
        dp_drop(worker, frames[0], "too_many_lookups");
    else if (frames[0]->flags & action->attention)
        dp_to_wire(worker, frames[0], add_to_queue, queue);
    else
        dp_queue_add(queue, frames[0]);
    return 1;
}

static void apply_pending(struct dp_worker *worker) {
    const struct dp_tables *tables = worker->tables;
    while (worker->pending.count) {
        struct dp_frame *frames[DP_BATCH];
        size_t count = take_batch(&worker->pending, frames);
        for (size_t i = 0; i < count; i++)
            if (frames[i]->action == DP_LOOK_UP)
                frames[i]->action = dp_lookup(tables, frames[i]);
        for (size_t i = 0; i < count;) {
            const struct dp_action *action = &tables->actions[frames[i]->action];
            i += action->next_hop ? forward_run(worker, frames + i, count - i, action)
                                  : behaviour_run(worker, frames + i, count - i, action);
        }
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
            behaviour->function(worker, frames, count);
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
}
