/* Numbered UDP datagrams at a constant rate, and what counts them. */
#pragma once
#include "core/worker.h"

/* Its number among a simulation's streams is its destination port, less this. */
enum { DP_FIRST_STREAM_PORT = 10000 };

struct dp_stream {
    uint8_t source[16], destination[16];
    uint16_t port, payload;
    uint64_t start, count, sent;
    double gap; /* in nanoseconds */
    struct dp_timer timer;
};

struct dp_arrivals {
    uint64_t received, next;
    uint64_t misordered; /* came after a higher number, or twice */
    uint64_t slowest;    /* in nanoseconds */
    bool ignored;        /* its group is not joined */
};

struct dp_sink {
    struct dp_arrivals *tallies; /* by stream */
    size_t count;
    const struct dp_stream *const *streams;
};

bool dp_stream_start(struct dp_worker *worker, struct dp_stream *stream);
/* Lets only the host's own datagrams follow their route. */
void dp_sim_own(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_sim_sink(struct dp_worker *worker, struct dp_frame **frames, size_t count);
