/* The flow table. A flow is known by its hash alone: two that share a bucket and a 31-bit tag
 * share a server, which harms neither. Only new and unproven flows are evicted. */
#pragma once
#include "balance/balance.h"

enum { DP_FLOW_WAYS = 8 };

/* State files have these numbers. */
enum dp_flow_state {
    DP_FLOW_NEW, /* a handshake; at an agent also a closed connection */
    DP_FLOW_ESTABLISHED,
    DP_FLOW_CLOSING,
    DP_FLOW_UNPROVEN, /* one packet without a handshake has been seen */
};

struct dp_flow {
    uint16_t server : 14;
    uint16_t state : 2;
    uint16_t expires; /* in seconds, modulo 2^16 */
};

/* One cache line. */
struct dp_flow_bucket {
    _Alignas(16) uint32_t tags[DP_FLOW_WAYS]; /* 0 for a free way */
    struct dp_flow flows[DP_FLOW_WAYS];
};

DP_INLINE uint16_t dp_flow_clock(const struct dp_worker *worker) {
    return (uint16_t)(worker->now / DP_SECOND);
}

DP_INLINE bool dp_flow_expired(const struct dp_flow *flow, uint16_t now) {
    return (int16_t)(flow->expires - now) < 0;
}

DP_INLINE bool dp_flow_is_proven(const struct dp_flow *flow) {
    return flow->state == DP_FLOW_ESTABLISHED || flow->state == DP_FLOW_CLOSING;
}

/* Most packets change nothing, and then leave the cache line clean. */
DP_INLINE void dp_flow_update(struct dp_flows *flows, struct dp_flow *flow,
                              enum dp_flow_state state, uint16_t expires) {
    if (flow->state != state) {
        flows->in_state[flow->state]--;
        flows->in_state[state]++;
        flow->state = state;
    }
    if (flow->expires != expires)
        flow->expires = expires;
}

/* Its server if it has that state and expiry, and else a number that no server has. */
DP_INLINE uint32_t dp_flow_server_if(const struct dp_flow *flow, enum dp_flow_state state,
                                     uint16_t expires) {
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    uint32_t word;
    memcpy(&word, flow, sizeof word);
    return word ^ ((uint32_t)expires << 16 | (uint32_t)state << 14);
#else
    return flow->state == state && flow->expires == expires ? flow->server : UINT32_MAX;
#endif
}

DP_INLINE uint32_t dp_flow_tag(uint64_t hash) { return (uint32_t)hash | 1; }

/* A flow lives in its home bucket or, if that was full, in a second one. */
DP_INLINE struct dp_flow_bucket *dp_flow_home(const struct dp_flows *flows, uint64_t hash) {
    return &flows->buckets[dp_choose(hash, flows->bucket_count)];
}

DP_INLINE struct dp_flow_bucket *dp_flow_alternate_bucket(const struct dp_flows *flows,
                                                          uint64_t hash) {
    return dp_flow_home(flows, hash << 32);
}

/* Without branches, since no predictor can guess the way. A tag is in a bucket at most once. */
DP_INLINE struct dp_flow *dp_flow_in(struct dp_flow_bucket *bucket, uint32_t tag) {
    typedef uint32_t lanes __attribute__((vector_size(16), may_alias));
    const lanes *tags = (const lanes *)bucket->tags;
    union {
        lanes ways;
        uint64_t halves[2];
    } found = {((lanes)(tags[0] == tag) & (lanes){1, 2, 3, 4}) |
               ((lanes)(tags[1] == tag) & (lanes){5, 6, 7, 8})};
    uint64_t both = found.halves[0] | found.halves[1];
    uint32_t way = (uint32_t)(both | both >> 32);
    return dp_likely(way) ? &bucket->flows[way - 1] : NULL;
}

/* The flow's entry, which may have expired, or NULL. */
DP_INLINE struct dp_flow *dp_flow_find(const struct dp_flows *flows, struct dp_flow_bucket *home,
                                       uint64_t hash) {
    struct dp_flow *flow = dp_flow_in(home, dp_flow_tag(hash));
    return dp_likely(flow) ? flow
                           : dp_flow_in(dp_flow_alternate_bucket(flows, hash), dp_flow_tag(hash));
}

/* Its place among all the ways, for a table of further fields. */
DP_INLINE size_t dp_flow_index(const struct dp_flows *flows, const struct dp_flow *flow) {
    size_t bucket =
        (size_t)((const char *)flow - (const char *)flows->buckets) / sizeof *flows->buckets;
    return bucket * DP_FLOW_WAYS + (size_t)(flow - flows->buckets[bucket].flows);
}

/* The marks of a router's first service are 0, and so take no memory. */
DP_INLINE void dp_flow_mark(struct dp_flows *flows, const struct dp_flow *flow, uint16_t mark) {
    uint16_t *place = &flows->marks[dp_flow_index(flows, flow)];
    if (*place != mark)
        *place = mark;
}

void dp_flow_remove(struct dp_flows *flows, struct dp_flow *flow);

/* A free way of that bucket, or NULL. The caller sets its server and its expiry. */
struct dp_flow *dp_flow_claim(struct dp_worker *worker, struct dp_flows *flows,
                              struct dp_flow_bucket *bucket, uint32_t tag,
                              enum dp_flow_state state);

/* The same for a flow that has no entry, if need be at the cost of one that is not proven. A new
 * flow does not push out another new one. */
struct dp_flow *dp_flow_add(struct dp_worker *worker, struct dp_flows *flows, uint64_t hash,
                            enum dp_flow_state state);
