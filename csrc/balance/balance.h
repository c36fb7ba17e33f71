/* Load balancing: Maglev's table (Eisenbud et al., 2016) behind a bounded flow table. */
#pragma once
#include "srv6/insert.h"

enum { DP_MAX_SERVERS = 16383, DP_MAX_FLOW_TIMEOUT = 28800 };

/* A server's permutation of the buckets, and how many of them are its due. */
struct dp_preference {
    uint32_t offset, skip, quota;
    uint16_t server;
};

/* The quotas must add up to `buckets`, and each skip be coprime to it. False if memory ran out. */
bool dp_maglev_fill(uint16_t *table, uint32_t buckets, const struct dp_preference *preferences,
                    size_t count);

struct dp_flows {
    struct dp_flow_bucket *buckets;
    uint32_t bucket_count, hand;
    size_t capacity, count;
    uint64_t untracked; /* packets that found no room for their flow */
    struct dp_timer sweep;
};

struct dp_flows *dp_flows_new(size_t capacity);
void dp_flows_free(struct dp_flows *flows);

struct dp_server {
    struct dp_insertion insertion; /* of size 0 if the server is not in this service */
    bool draining;
};

struct dp_service {
    uint16_t port;
    uint8_t protocol;
    bool by_source; /* the table sees addresses only */
    uint16_t timeout;
    uint32_t buckets; /* 0 if no server takes new flows */
    uint32_t server_count;
    const uint16_t *table;
    const struct dp_server *servers; /* by an id that outlives configurations */
    struct dp_hash_key key;
};

struct dp_vip {
    struct dp_flows *flows;
    size_t service_count;
    const struct dp_service *services;
};

void dp_balance_maglev(struct dp_worker *worker, struct dp_frame **frames, size_t count);
