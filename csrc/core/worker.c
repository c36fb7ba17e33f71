#include "core/worker.h"
#include "core/workers.h"
#include "ip/neighbour.h"
#include "ip/presence.h"

#include <stdlib.h>

static bool queue_init(struct dp_queue *queue, const struct dp_pool *pool) {
    if (!queue->frames)
        queue->frames =
            malloc(((size_t)pool->small_count + pool->large_count) * sizeof *queue->frames);
    return queue->frames;
}

struct dp_worker *dp_worker_new(const struct dp_tables *tables, uint32_t small_frames,
                                uint32_t large_frames) {
    struct dp_worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        return NULL;
    worker->tables = tables;
    worker->ports = dp_pages(DP_MAX_PORTS * sizeof *worker->ports);
    worker->next_hops = calloc(DP_MAX_NEXT_HOPS + 1, sizeof *worker->next_hops);
    worker->neighbours = calloc(1, sizeof *worker->neighbours);
    worker->presence = dp_pages(DP_MAX_PORTS * sizeof *worker->presence);
    worker->worker_count = 1;
    worker->tracer = &worker->own_tracer;
    worker->tracer->steps = calloc(DP_MAX_TRACE_STEPS, sizeof *worker->tracer->steps);
    worker->timers.heap = calloc(DP_MAX_TIMERS + 1, sizeof *worker->timers.heap);
    worker->timers.capacity = DP_MAX_TIMERS;
    bool whole = dp_pool_init(&worker->pool, small_frames, large_frames) && worker->ports &&
                 worker->next_hops && worker->neighbours && worker->presence &&
                 worker->tracer->steps && worker->timers.heap &&
                 queue_init(&worker->pending, &worker->pool);
    if (whole)
        return worker;
    dp_worker_free(worker);
    return NULL;
}

void dp_worker_free(struct dp_worker *worker) {
    for (size_t i = 0; worker->ports && i < DP_MAX_PORTS; i++)
        free(worker->ports[i].queue.frames);
    for (size_t i = 0; i < DP_MAX_BEHAVIOURS; i++)
        free(worker->behaviours[i].queue.frames);
    dp_pool_destroy(&worker->pool);
    free(worker->pending.frames);
    dp_free_pages(worker->ports, DP_MAX_PORTS * sizeof *worker->ports);
    free(worker->next_hops);
    free(worker->neighbours);
    dp_free_pages(worker->presence, DP_MAX_PORTS * sizeof *worker->presence);
    free(worker->own_tracer.steps);
    free(worker->timers.heap);
    free(worker);
}

bool dp_behaviour_reserve(struct dp_worker *worker, size_t number) {
    return queue_init(&worker->behaviours[number].queue, &worker->pool);
}

bool dp_port_reserve(struct dp_worker *worker, size_t index) {
    return queue_init(&worker->ports[index].queue, &worker->pool);
}

void dp_behaviour_set(struct dp_worker *worker, size_t number, dp_function function,
                      const char *name) {
    struct dp_behaviour *behaviour = &worker->behaviours[number];
    *behaviour = (struct dp_behaviour){function, name, behaviour->queue, 0};
    if (number >= worker->behaviour_count)
        worker->behaviour_count = number + 1;
}

void dp_port_open(struct dp_worker *worker, size_t index) {
    struct dp_port *port = &worker->ports[index];
    *port = (struct dp_port){.queue = port->queue, .index = (uint16_t)index, .open = true};
    if (index >= worker->port_count)
        worker->port_count = index + 1;
}

void dp_port_close(struct dp_worker *worker, size_t index) {
    struct dp_port *port = &worker->ports[index];
    dp_run(worker);
    port->open = port->up = false;
    port->driver = NULL;
    port->hooks = (struct dp_hooks){0};
    port->announced = (struct dp_addresses){0};
    dp_port_changed(port);
    dp_neighbours_forget(worker, port);
    dp_timer_stop(&worker->timers, &worker->presence[index].announcing);
    dp_timer_stop(&worker->timers, &worker->presence[index].reporting);
    worker->presence[index] = (struct dp_presence_state){0};
    worker->made += port->received;
    worker->consumed += port->sent;
    port->received = port->sent = 0;
}

void dp_port_changed(struct dp_port *port) {
    port->slow_path_flags =
        DP_TRACED | DP_GSO | (port->offloads >= DP_OFFLOADS_IN_SOFTWARE ? 0 : DP_PARTIAL);
    port->plain_mtu = !port->up || port->vlan || port->hooks.egress ? 0 : port->mtu;
}

static void forget_actions(const struct dp_worker *worker, struct dp_frame *frame) {
    if (frame->action != UINT32_MAX && !worker->actions[frame->action].label)
        frame->action = 0;
    if (!worker->actions[frame->owner].label)
        frame->owner = 0;
}

void dp_forget_actions(struct dp_worker *worker) { dp_visit_held(worker, forget_actions); }

uint64_t dp_advance(struct dp_worker *worker, uint64_t now) {
    struct dp_timers *timers = &worker->timers;
    while (timers->count && dp_timers_deadline(timers) <= now) {
        struct dp_timer *timer = timers->heap[1];
        if (timer->deadline > worker->now)
            worker->now = timer->deadline;
        dp_timer_stop(timers, timer);
        timer->fire(worker, timer);
        dp_run(worker);
        if (worker->calling)
            return worker->now;
    }
    if (now > worker->now)
        worker->now = now;
    return dp_timers_deadline(timers);
}

/* A reason is found by its address, so that naming one takes no further code. */
void dp_count_drops(struct dp_worker *worker, const char *reason, uint64_t count) {
    const uint32_t other = DP_MAX_REASONS - 1;
    uint32_t place = dp_choose((uintptr_t)reason * DP_GOLDEN, other);
    for (uint32_t tries = 0;
         worker->drops[place].reason && worker->drops[place].reason != reason;) {
        place = (place + 1) % other;
        if (++tries == other) {
            place = other;
            reason = "other";
            break;
        }
    }
    worker->drops[place].reason = reason;
    worker->drops[place].count += count;
}

void dp_count_drop(struct dp_worker *worker, const char *reason) {
    dp_count_drops(worker, reason, 1);
}

void dp_drop(struct dp_worker *worker, struct dp_frame *frame, const char *reason) {
    DP_TRACE(worker, frame, "dropped: %s", reason);
    dp_count_drop(worker, reason);
    dp_pool_give(&worker->pool, frame);
}

void dp_consume(struct dp_worker *worker, struct dp_frame *frame) {
    worker->consumed++;
    dp_pool_give(&worker->pool, frame);
}
