/* Flows as a state file has them. Their layout is fixed: see docs/reference/operating.md. */
#pragma once
#include "balance/agent.h"

struct dp_saved_flow {
    uint32_t bucket, tag;
    uint16_t server;  /* or an agent's application */
    uint16_t seconds; /* that it has left */
    uint32_t state;
};

struct dp_saved_connection {
    uint8_t balancer[16];
    uint32_t initial, expected, clock;
    uint16_t flags;
    uint8_t label, label_bits;
};

enum { DP_SAVED_AT_ONCE = 16384 };

/* Copies up to that many, from `*bucket` on, which it advances. `more` gets the connections of the
 * agents' table, or the marks of a balancer's. Returns how many there are. */
size_t dp_flows_save(const struct dp_worker *worker, const struct dp_flows *flows, uint32_t *bucket,
                     struct dp_saved_flow *saved, void *more);

/* Into a table of the same capacity. What has expired in `elapsed` seconds is left out. */
void dp_flows_restore(struct dp_worker *worker, struct dp_flows *flows,
                      const struct dp_saved_flow *saved, const void *more, size_t count,
                      uint32_t elapsed);

/* Like dp_flows_save, but gives mark << 16 | id for the flows that are still open at a balancer's
 * `wanted` servers, by id. */
size_t dp_flows_open(const struct dp_worker *worker, const struct dp_flows *flows, uint32_t *bucket,
                     const bool *wanted, uint32_t *found);
