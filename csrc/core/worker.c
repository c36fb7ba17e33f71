#include "core/worker.h"
#include "ip/neighbour.h"
#include "ip/presence.h"

#include <stdlib.h>

static bool queue_init(struct dp_queue *queue, const struct dp_pool *pool) {
    queue->frames = malloc(((size_t)pool->small_count + pool->large_count) * sizeof *queue->frames);
    return queue->frames;
}

struct dp_worker *dp_worker_new(size_t ports, uint32_t small_frames, uint32_t large_frames) {
    struct dp_worker *worker = calloc(1, sizeof *worker);
    if (!worker)
        return NULL;
    worker->ports = calloc(ports + 1, sizeof *worker->ports);
    worker->next_hops = calloc(DP_MAX_NEXT_HOPS + 1, sizeof *worker->next_hops);
    worker->neighbours = calloc(1, sizeof *worker->neighbours);
    worker->presence = calloc(ports + 1, sizeof *worker->presence);
    worker->worker_count = 1;
    worker->tracer = &worker->own_tracer;
    worker->tracer->steps = calloc(DP_MAX_TRACE_STEPS, sizeof *worker->tracer->steps);
    worker->timers.heap = calloc(DP_MAX_TIMERS + 1, sizeof *worker->timers.heap);
    worker->timers.capacity = DP_MAX_TIMERS;
    bool whole = dp_pool_init(&worker->pool, small_frames, large_frames) && worker->ports &&
                 worker->next_hops && worker->neighbours && worker->presence &&
                 worker->tracer->steps && worker->timers.heap &&
                 queue_init(&worker->pending, &worker->pool);
    for (; whole && worker->port_count < ports; worker->port_count++) {
        struct dp_port *port = &worker->ports[worker->port_count];
        port->index = (uint16_t)worker->port_count;
        whole = queue_init(&port->queue, &worker->pool);
    }
    if (whole)
        return worker;
    dp_worker_free(worker);
    return NULL;
}

void dp_worker_free(struct dp_worker *worker) {
    for (size_t i = 0; i < worker->port_count; i++)
        free(worker->ports[i].queue.frames);
    for (size_t i = 0; i < worker->behaviour_count; i++)
        free(worker->behaviours[i].queue.frames);
    dp_pool_destroy(&worker->pool);
    free(worker->pending.frames);
    free(worker->ports);
    free(worker->next_hops);
    free(worker->neighbours);
    free(worker->presence);
    free(worker->own_tracer.steps);
    free(worker->timers.heap);
    free(worker);
}

int dp_worker_add_behaviour(struct dp_worker *worker, dp_function function) {
    struct dp_behaviour *behaviour = &worker->behaviours[worker->behaviour_count];
    if (worker->behaviour_count == DP_MAX_BEHAVIOURS ||
        !queue_init(&behaviour->queue, &worker->pool))
        return -1;
    behaviour->function = function;
    return (int)worker->behaviour_count++;
}

void dp_port_changed(struct dp_port *port) {
    port->slow_path_flags =
        DP_TRACED | DP_GSO | (port->offloads >= DP_OFFLOADS_IN_SOFTWARE ? 0 : DP_PARTIAL);
    port->plain_mtu = !port->up || port->vlan || port->hooks.egress ? 0 : port->mtu;
}

void dp_worker_swap(struct dp_worker *worker, const struct dp_tables *tables) {
    worker->tables = tables;
    worker->actions = tables->actions;
    for (size_t i = 0; i < worker->port_count; i++) {
        worker->ports[i].hooks = tables->hooks[i];
        dp_port_changed(&worker->ports[i]);
    }
    /* Held frames name actions of the old tables. */
    struct dp_pool *pool = &worker->pool;
    if (dp_pool_in_use(pool))
        for (size_t i = 0; i < pool->small_count + pool->large_count; i++)
            pool->frames[i].action = pool->frames[i].owner = 0;
}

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
void dp_count_drop(struct dp_worker *worker, const char *reason) {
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
    worker->drops[place].count++;
}

size_t dp_list_drops(const struct dp_worker *worker, struct dp_drop_count *drops) {
    size_t count = 0;
    for (size_t i = 0; i < DP_MAX_REASONS; i++)
        if (worker->drops[i].count)
            drops[count++] = worker->drops[i];
    return count;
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
