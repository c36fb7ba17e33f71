/* End.AD, the dynamic proxy: a program that knows nothing of SRv6 gets the packet inside, and what
 * it sends back gets its outer headers again. They are kept by the flow of the packet inside. */
#pragma once
#include "srv6/endpoint.h"

enum { DP_PROXY_HEADER_SIZE = 456, DP_PROXY_TIMEOUT = 60 /* seconds */, DP_PROXY_MAX_LABEL = 127 };

/* Serves one port that packets return on. */
struct dp_proxy_cache {
    struct dp_proxy_flow *flows;
    uint32_t set_count;
    uint64_t evicted; /* flows that gave way before their time */
};

struct dp_proxy_cache *dp_proxy_cache_new(size_t capacity);
void dp_proxy_cache_free(struct dp_proxy_cache *cache);

struct dp_proxy {
    struct dp_keyring keyring;
    struct dp_proxy_cache *cache;
    uint32_t ipv6, ipv4; /* the actions that forward to the service */
    uint32_t label;      /* or 0; the flow label that IPv6 packets have while in the service */
};

void dp_srv6_proxy(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Its argument is the cache. */
void dp_srv6_proxy_return(struct dp_worker *worker, struct dp_frame **frames, size_t count);
