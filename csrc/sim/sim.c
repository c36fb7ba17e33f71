#include "sim/sim.h"
#include "ports/driver.h"

#include <stdlib.h>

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
    wire->lost += !wire->port->up;
    if (frame) {
        memcpy(frame->data, flight->bytes, flight->length);
        dp_receive(worker, wire->port, &frame, 1);
        dp_run(worker);
    }
    free(flight);
    rearm(wire->to);
}

static bool is_lost(struct dp_wire *wire) {
    wire->random += DP_GOLDEN;
    uint64_t draw = dp_mix(dp_mix(wire->random, DP_GOLDEN) ^ wire->random, DP_GOLDEN);
    return (double)(draw >> 11) * 0x1p-53 < wire->loss;
}

/* False if the queue is full. */
static bool launch(struct dp_wire *wire, const struct dp_frame *frame, uint64_t now) {
    uint64_t start = wire->free_at > now ? wire->free_at : now;
    struct dp_flight *flight = (double)(start - now) <= (double)wire->queue * wire->byte_time
                                   ? malloc(sizeof *flight + frame->length)
                                   : NULL;
    if (!flight)
        return false;
    wire->free_at = start + (uint64_t)(frame->length * wire->byte_time + 0.5);
    if (wire->loss && is_lost(wire)) {
        wire->lost++;
        free(flight);
        return true;
    }
    *flight = (struct dp_flight){.arrival = wire->free_at + wire->delay, .length = frame->length};
    memcpy(flight->bytes, frame->data, frame->length);
    if (!wire->first)
        dp_timer_set(&wire->to->sim->events, &wire->arrival, flight->arrival);
    *(wire->first ? &wire->last->next : &wire->first) = flight;
    wire->last = flight;
    return true;
}

static void transmit(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (launch(port->driver, frames[i], worker->now))
            dp_sent(worker, port, &frames[i], 1);
        else
            dp_unsent(worker, frames[i], "port_full");
    }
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
