#include "srv6/proxy.h"
#include "ip/ecn.h"

#include <stdlib.h>

enum { WAYS = 4, LABEL_SHIFT = 41 };

struct key {
    union dp_address source, destination;
    uint64_t rest;
};

struct dp_proxy_flow {
    struct key key;
    uint64_t expires; /* 0 for a free way */
    uint32_t size;
    uint32_t own_label; /* of the packet inside, where the SID gives it another */
    uint8_t header[DP_PROXY_HEADER_SIZE];
};

static size_t size_of(const struct dp_proxy_cache *cache) {
    return (size_t)cache->set_count * WAYS * sizeof *cache->flows;
}

struct dp_proxy_cache *dp_proxy_cache_new(size_t capacity) {
    struct dp_proxy_cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return NULL;
    cache->set_count = (uint32_t)((capacity + WAYS - 1) / WAYS);
    if ((cache->flows = dp_pages(size_of(cache))))
        return cache;
    free(cache);
    return NULL;
}

void dp_proxy_cache_free(struct dp_proxy_cache *cache) {
    dp_free_pages(cache->flows, size_of(cache));
    free(cache);
}

static struct key key_of(const struct dp_frame *frame, bool with_ports, uint64_t label) {
    const struct dp_ports *ports = dp_transport(frame, sizeof *ports);
    struct key key = {dp_source(frame), dp_destination(frame), (uint64_t)frame->ethertype << 48};
    key.rest |= label << LABEL_SHIFT;
    /* The fragments of a datagram need not even agree on the protocol. */
    if (with_ports && ports &&
        (frame->protocol == DP_PROTOCOL_TCP || frame->protocol == DP_PROTOCOL_UDP))
        key.rest |= dp_hash_ports(frame->protocol, ports->source, ports->destination);
    else if (with_ports)
        key.rest |= 1ull << 40 | dp_hash_ports(frame->protocol, 0, 0);
    return key;
}

/* The flow's way, or else the one of its set that was used longest ago. */
static struct dp_proxy_flow *find(const struct dp_worker *worker,
                                  const struct dp_proxy_cache *cache, const struct key *key) {
    uint64_t hash = dp_hash(&worker->tables->state_key, &key->source, &key->destination, key->rest);
    struct dp_proxy_flow *set = cache->flows + (size_t)dp_choose(hash, cache->set_count) * WAYS;
    struct dp_proxy_flow *oldest = set;
    for (struct dp_proxy_flow *flow = set; flow < set + WAYS; flow++) {
        if (!memcmp(&flow->key, key, sizeof *key))
            return flow;
        oldest = flow->expires < oldest->expires ? flow : oldest;
    }
    return oldest;
}

static bool holds(const struct dp_worker *worker, const struct dp_proxy_flow *flow,
                  const struct key *key) {
    return flow->expires > worker->now && !memcmp(&flow->key, key, sizeof *key);
}

static uint32_t label_of(const struct dp_frame *frame) {
    return dp_is_ipv6(frame) ? be32toh(dp_ipv6(frame)->version_class_label) & DP_FLOW_LABEL : 0;
}

static void relabel(struct dp_frame *frame, uint32_t label) {
    dp_ipv6(frame)->version_class_label ^= htobe32(label_of(frame) ^ label);
}

static void remember(struct dp_worker *worker, const struct dp_proxy *proxy, struct dp_frame *frame,
                     size_t size) {
    struct dp_proxy_cache *cache = proxy->cache;
    uint32_t label = dp_is_ipv6(frame) ? proxy->label : 0;
    struct key key = key_of(frame, !(frame->flags & DP_FRAGMENT), label);
    struct dp_proxy_flow *flow = find(worker, cache, &key);
    cache->evicted += flow->expires > worker->now && !holds(worker, flow, &key);
    flow->key = key;
    flow->expires = worker->now + DP_PROXY_TIMEOUT * DP_SECOND;
    flow->size = (uint32_t)size;
    flow->own_label = label_of(frame);
    memcpy(flow->header, frame->data - size, size);
    if (label)
        relabel(frame, label);
}

static void to_service(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_proxy *proxy) {
    if (!dp_may_advance(worker, frame, &proxy->keyring))
        return;
    size_t size = frame->transport;
    if (size > DP_PROXY_HEADER_SIZE) {
        dp_drop(worker, frame, "proxy_header_too_long");
        return;
    }
    dp_next_segment(worker, frame);
    if (!dp_unwrap(worker, frame, DP_IPV6_PAYLOAD | DP_IPV4_PAYLOAD))
        return;
    remember(worker, proxy, frame, size);
    frame->flags |= DP_HOP_COUNTED; /* on its return */
    dp_apply(worker, frame, dp_is_ipv6(frame) ? proxy->ipv6 : proxy->ipv4);
}
DP_BEHAVIOUR(dp_srv6_proxy, to_service)

static void restore(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct dp_proxy_flow *flow = context;
    if (!dp_make_way(worker, frame, flow->size, restore, flow))
        return;
    uint8_t own_class = dp_traffic_class(frame);
    struct dp_ipv6 *ip = memcpy(dp_push(frame, flow->size), flow->header, flow->size);
    ip->payload_length = htobe16((uint16_t)(frame->length - sizeof *ip));
    dp_reparse(frame);
    dp_set_ecn(frame, own_class); /* the cached header has that of some other packet */
    /* The tunnel is its head end's again, and errors go there. */
    frame->flags &= ~DP_TO_GROUP;
    frame->table = 0;
    DP_TRACE(worker, frame, "headers restored, next %s", DP_ADDRESS_TEXT(&ip->destination));
    dp_route(worker, frame);
}

/* A service may reassemble what it gets, so a whole packet may have left as fragments. */
static const struct dp_proxy_flow *recall(const struct dp_worker *worker,
                                          const struct dp_proxy_cache *cache,
                                          const struct dp_frame *frame, uint32_t label) {
    for (int with_ports = !(frame->flags & DP_FRAGMENT); with_ports >= 0; with_ports--) {
        struct key key = key_of(frame, with_ports, label);
        const struct dp_proxy_flow *flow = find(worker, cache, &key);
        if (holds(worker, flow, &key))
            return flow;
    }
    return NULL;
}

static void from_service(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_proxy_cache *cache) {
    uint32_t label = label_of(frame);
    const struct dp_proxy_flow *flow =
        label && label <= DP_PROXY_MAX_LABEL ? recall(worker, cache, frame, label) : NULL;
    if (flow)
        relabel(frame, flow->own_label);
    else
        flow = recall(worker, cache, frame, 0);
    if (flow) {
        if (dp_count_hop(worker, frame))
            restore(worker, frame, flow);
        return;
    }
    /* To route anything else would let it skip the rest of its chain. */
    uint32_t action = dp_lookup(worker->tables, frame);
    if (worker->actions[action].flags & DP_FOR_US)
        dp_apply(worker, frame, action);
    else
        dp_drop(worker, frame, "proxy_unknown_flow");
}
DP_BEHAVIOUR(dp_srv6_proxy_return, from_service)
