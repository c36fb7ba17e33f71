/* Many workers, joined by links, in virtual time. */
#pragma once
#include "impair/channel.h"

struct dp_node {
    struct dp_timer wake; /* for the worker's next timer */
    struct dp_worker *worker;
    struct dp_sim *sim;
};

/* One direction of a link. */
struct dp_wire {
    struct dp_timer arrival; /* of the first packet */
    struct dp_node *to;
    struct dp_port *port; /* at that node */
    struct dp_channel channel;
    struct dp_flight *first, *last;
};

struct dp_sim {
    struct dp_timers events; /* with room for every node and wire */
    struct dp_node *nodes;
    size_t node_count;
    uint64_t now;
    uint64_t crossings; /* frames that links have carried */
    /* Bytes of memory for the frames on links. */
    size_t in_flight, most_in_flight;
    bool calling;
};

/* A node uses a few buffers at a time, for which a huge page each would take gigabytes. */
void dp_node_prepare(struct dp_worker *worker);

void dp_wire_attach(struct dp_port *port, struct dp_wire *wire);
void dp_wire_destroy(struct dp_wire *wire);

/* Runs until that time, until a worker calls for Python, or until too much is in flight. All clocks
 * then show `now`. */
void dp_sim_run(struct dp_sim *sim, uint64_t until);
