/* Counts traffic by its port, and its source and destination address. */
#pragma once
#include "core/worker.h"

struct dp_meter_pair {
    uint8_t source[16], destination[16];
    uint64_t packets, bytes;
    uint16_t port;
};

struct dp_meter {
    struct dp_meter_pair *pairs; /* in the order in which they were first seen */
    uint32_t *slots;             /* twice as many; each is a pair's number from 1, or 0 */
    uint32_t count, limit;
    uint64_t unmetered; /* packets of pairs beyond the limit */
};

/* An ingress hook, whose argument is the meter. */
void dp_meter(struct dp_worker *worker, struct dp_frame **frames, size_t count);
