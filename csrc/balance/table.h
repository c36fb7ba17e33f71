/* Which servers a bucket has. Every release must compute the same:
 * docs/reference/balance-formats.md defines it. */
#pragma once
#include "core/hash.h"

/* Servers are named by ids that outlive configurations. */
enum { DP_NO_SERVER = 16383, DP_MAX_CANDIDATES = 8, DP_MAX_HISTORY = 7 };

/* A bucket is a row of `width` ids. */
struct dp_candidates {
    uint16_t *ids;
    uint32_t buckets, width;
};

/* A server's permutation of the buckets, and its share of the turns. */
struct dp_preference {
    uint32_t offset, skip, quota;
    uint16_t server;
};

/* Fills the columns `from` to `until`, of which there must be no more than servers with a quota.
 * Each skip must be coprime to the number of buckets. False if memory ran out. */
bool dp_fill_by_turns(const struct dp_candidates *table, uint32_t from, uint32_t until,
                      const struct dp_preference *preferences, size_t count);

struct dp_bidder {
    uint64_t seeds[2];
    uint16_t weight, server;
};

/* Rendezvous hashing. `logarithms` has 2^32 log2(1 + i / 256) for i up to 256. */
void dp_fill_by_scores(const struct dp_candidates *table, const struct dp_bidder *bidders,
                       size_t count, const uint64_t *logarithms);

/* A history has `columns` cells for each bucket. A cell holds the `depth` servers that were last in
 * that place of the table, the latest first. This moves the table's servers to the front, and takes
 * out those that are not `kept`, by id. */
void dp_history_push(uint16_t *history, uint32_t columns, uint32_t depth,
                     const struct dp_candidates *table, const bool *kept);

/* Maglev's history has one cell for each bucket: the table's server, and behind it the `down`
 * servers, by id, that `former` had there. The earliest of those stay if the cell overflows. */
void dp_history_hold(uint16_t *history, uint32_t depth, const uint16_t *former,
                     uint32_t former_depth, const struct dp_candidates *table, const bool *down);
