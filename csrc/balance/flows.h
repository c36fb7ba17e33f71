/* The flow table. A flow is known by its hash alone: two that share a bucket and a 31-bit tag
 * share a server, which harms neither. An established flow is never evicted. */
#pragma once
#include "balance/balance.h"

enum { DP_FLOW_WAYS = 8, DP_FLOW_ESTABLISHED = 1 };

struct dp_flow {
    uint32_t tag; /* 0 if free; its lowest bit is DP_FLOW_ESTABLISHED */
    uint16_t server;
    uint16_t expires; /* in seconds, modulo 2^16 */
};

struct dp_flow_bucket {
    struct dp_flow flows[DP_FLOW_WAYS];
};

DP_INLINE uint16_t dp_flow_clock(const struct dp_worker *worker) {
    return (uint16_t)(worker->now / DP_SECOND);
}

DP_INLINE bool dp_flow_expired(const struct dp_flow *flow, uint16_t now) {
    return (int16_t)(flow->expires - now) < 0;
}

DP_INLINE uint32_t dp_flow_tag(uint64_t hash) {
    uint32_t tag = (uint32_t)hash & ~(uint32_t)DP_FLOW_ESTABLISHED;
    return tag ? tag : 2;
}

/* A flow lives in its home bucket or, if that was full, in a second one. */
DP_INLINE struct dp_flow_bucket *dp_flow_home(const struct dp_flows *flows, uint64_t hash) {
    return &flows->buckets[dp_choose(hash, flows->bucket_count)];
}

DP_INLINE struct dp_flow_bucket *dp_flow_refuge(const struct dp_flows *flows, uint64_t hash) {
    return dp_flow_home(flows, hash << 32);
}

/* Without branches, since no predictor can guess the way. */
DP_INLINE struct dp_flow *dp_flow_in(struct dp_flow_bucket *bucket, uint32_t tag) {
    unsigned matches = 0;
#pragma GCC unroll 8
    for (unsigned way = 0; way < DP_FLOW_WAYS; way++)
        matches |= (unsigned)((bucket->flows[way].tag ^ tag) <= DP_FLOW_ESTABLISHED) << way;
    return dp_likely(matches) ? &bucket->flows[__builtin_ctz(matches)] : NULL;
}

/* The flow's entry, which may have expired, or NULL. */
DP_INLINE struct dp_flow *dp_flow_find(const struct dp_flows *flows, uint64_t hash) {
    struct dp_flow *flow = dp_flow_in(dp_flow_home(flows, hash), dp_flow_tag(hash));
    return dp_likely(flow) ? flow : dp_flow_in(dp_flow_refuge(flows, hash), dp_flow_tag(hash));
}

/* An entry for a flow that has none, or NULL. Only an established flow may push out one that is
 * not. */
struct dp_flow *dp_flow_add(struct dp_worker *worker, struct dp_flows *flows, uint64_t hash,
                            bool established);
