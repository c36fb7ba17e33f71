#include "sim/sim.h"
#include "ports/driver.h"

#include <stdlib.h>
#include <sys/mman.h>

struct dp_flight {
    struct dp_flight *next;
    uint64_t arrival;
    uint32_t length;
    uint8_t bytes[];
};

static void rearm(struct dp_node *node) {
    uint64_t deadline = dp_timers_deadline(&node->worker->timers);
    node->sim->calling |= node->worker->calling;
    if (deadline == DP_NEVER)
        dp_timer_stop(&node->sim->events, &node->wake);
    else if (!node->wake.place || node->wake.deadline != deadline)
        dp_timer_set(&node->sim->events, &node->wake, deadline);
}

/* The simulation's own timers belong to no worker. */
static void wake(struct dp_worker *none, struct dp_timer *timer) {
    struct dp_node *node = DP_CONTAINER(timer, struct dp_node, wake);
    (void)none;
    dp_advance(node->worker, node->sim->now);
    rearm(node);
}

static struct dp_flight *land(struct dp_wire *wire) {
    struct dp_flight *flight = wire->first;
    wire->first = flight->next;
    return flight;
}

static void arrive(struct dp_worker *none, struct dp_timer *timer) {
    struct dp_wire *wire = DP_CONTAINER(timer, struct dp_wire, arrival);
    struct dp_worker *worker = wire->to->worker;
    struct dp_flight *flight = land(wire);
    (void)none;
    if (wire->first)
        dp_timer_set(&wire->to->sim->events, timer, wire->first->arrival);
    dp_advance(worker, flight->arrival);
    struct dp_frame *frame =
        wire->port->up ? dp_driver_take(worker, wire->port, flight->length) : NULL;
    wire->channel.lost += !wire->port->up;
    wire->to->sim->crossings++;
    wire->to->sim->in_flight -= sizeof *flight + flight->length;
    if (frame) {
        memcpy(frame->data, flight->bytes, flight->length);
        dp_receive(worker, wire->port, &frame, 1);
        dp_run(worker);
    }
    free(flight);
    rearm(wire->to);
}

static void launch(struct dp_wire *wire, const struct dp_frame *frame, uint64_t arrival) {
    struct dp_flight *flight = malloc(sizeof *flight + frame->length);
    if (!flight) {
        wire->channel.lost++;
        return;
    }
    struct dp_sim *sim = wire->to->sim;
    sim->in_flight += sizeof *flight + frame->length;
    sim->calling |= sim->in_flight > sim->most_in_flight;
    struct dp_flight **link =
        wire->first && wire->last->arrival <= arrival ? &wire->last->next : &wire->first;
    while (*link && (*link)->arrival <= arrival)
        link = &(*link)->next;
    *flight = (struct dp_flight){*link, arrival, frame->length};
    memcpy(flight->bytes, frame->data, frame->length);
    *link = flight;
    if (!flight->next)
        wire->last = flight;
    if (flight == wire->first)
        dp_timer_set(&sim->events, &wire->arrival, arrival);
}

static void transmit(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    struct dp_wire *wire = port->driver;
    for (size_t i = 0; i < count; i++) {
        uint64_t arrivals[2];
        int copies = dp_cross(&wire->channel, frames[i], worker->now, arrivals);
        for (int copy = 0; copy < copies; copy++)
            launch(wire, frames[i], arrivals[copy]);
        if (copies == DP_QUEUE_FULL)
            dp_unsent(worker, frames[i], "port_full");
        else
            dp_sent(worker, port, &frames[i], 1);
    }
}

void dp_node_prepare(struct dp_worker *worker) {
    madvise(worker->pool.memory, worker->pool.size, MADV_NOHUGEPAGE);
}

void dp_wire_attach(struct dp_port *port, struct dp_wire *wire) {
    port->transmit = transmit;
    port->driver = wire;
    wire->arrival.fire = arrive;
}

void dp_wire_destroy(struct dp_wire *wire) {
    while (wire->first)
        free(land(wire));
}

void dp_sim_run(struct dp_sim *sim, uint64_t until) {
    sim->calling = false;
    for (size_t i = 0; i < sim->node_count; i++) {
        sim->nodes[i].wake.fire = wake;
        rearm(&sim->nodes[i]);
    }
    while (!sim->calling && sim->events.count && dp_timers_deadline(&sim->events) <= until) {
        struct dp_timer *event = sim->events.heap[1];
        sim->now = event->deadline > sim->now ? event->deadline : sim->now;
        dp_timer_stop(&sim->events, event);
        event->fire(NULL, event);
    }
    sim->now = sim->calling ? sim->now : until;
    for (size_t i = 0; i < sim->node_count; i++)
        dp_advance(sim->nodes[i].worker, sim->now);
}
