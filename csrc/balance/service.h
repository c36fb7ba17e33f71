/* What the parts of the balancer share. */
#pragma once
#include "balance/flows.h"
#include "balance/fold.h"
#include "core/workers.h"

/* Seconds that a flow is kept after a lone SYN; after any packet from a FIN or RST on; and after
 * its agent has reported its end. */
enum { DP_HANDSHAKE_TIMEOUT = 20, DP_CLOSING_TIMEOUT = 30, DP_CLOSED_TIMEOUT = 10 };

enum dp_role {
    DP_OPENS,     /* a SYN */
    DP_CLOSES,    /* a FIN or RST */
    DP_CONTINUES, /* any other TCP segment */
    DP_DATAGRAM,
    DP_BYSTANDER, /* follows a flow but says nothing of it: a later fragment or an ICMP error */
};

/* What the first pass learns of a frame, while its flow's bucket is fetched. */
struct dp_arrival {
    struct dp_frame *frame;
    const struct dp_service *service;
    struct dp_flows *flows;
    struct dp_flow_bucket *home;
    uint64_t hash;
    enum dp_role role;
};

/* The first worker changes it while the others forward. */
DP_INLINE uint8_t dp_health_of(const struct dp_server *server) {
    return __atomic_load_n(&server->health, __ATOMIC_RELAXED);
}

DP_INLINE bool dp_has_drained(const struct dp_server *server) {
    return __atomic_load_n(&server->drained, __ATOMIC_RELAXED);
}

DP_INLINE bool dp_serves(const struct dp_service *service, uint8_t protocol, uint16_t port) {
    return dp_likely(service->protocol == protocol) &&
           dp_is_among(be16toh(port), service->port, service->ports);
}

DP_INLINE struct dp_service *dp_find_service(const struct dp_vip *vip, uint8_t protocol,
                                             uint16_t port) {
    for (size_t i = 0; i < vip->service_count; i++)
        if (dp_serves(&vip->services[i], protocol, port))
            return &vip->services[i];
    return NULL;
}

DP_INLINE uint32_t dp_action_for(const struct dp_worker *worker, const union dp_address *address) {
    const struct dp_fib *fib = &worker->tables->fibs[0];
    return dp_is_mapped(address) ? dp_lpm_ipv4(&fib->ipv4, address->quads[3])
                                 : dp_lpm_ipv6(&fib->ipv6, address);
}

/* NULL if the address is none of the router's VIPs. */
const struct dp_vip *dp_find_vip(const struct dp_worker *worker, const union dp_address *address);

DP_INLINE bool dp_is_sticky(const struct dp_service *service) { return service->mode >= DP_SIXLB; }

/* With the hash of the source, a client keeps its server at all of a service's ports. */
DP_INLINE struct dp_ports dp_hashed_ports(const struct dp_service *service, struct dp_ports ports) {
    return service->by_source ? (struct dp_ports){0, service->ports ? 0 : ports.destination}
                              : ports;
}

DP_INLINE uint64_t dp_service_hash(const struct dp_service *service, const union dp_address *client,
                                   const union dp_address *vip, struct dp_ports ports) {
    ports = dp_hashed_ports(service, ports);
    uint64_t rest = dp_hash_ports(service->protocol, ports.source, ports.destination);
    uint64_t hash = dp_hash(&service->key, client, vip, rest);
    return dp_unlikely(service->fold_bits)
               ? dp_with_fold(hash, client, vip, rest, service->fold_bits)
               : hash;
}

/* The worker that has the flow's entry. */
DP_INLINE size_t dp_flow_owner(const struct dp_worker *worker, const struct dp_service *service,
                               const union dp_address *client, struct dp_ports ports) {
    if (dp_likely(worker->worker_count == 1) || service->mode == DP_SHELL)
        return worker->index;
    return dp_home_of(worker, client, (const void *)service->vip, dp_hashed_ports(service, ports));
}

DP_INLINE const uint16_t *dp_cell(const struct dp_service *service, uint64_t hash, size_t column) {
    return service->history +
           ((size_t)dp_choose(hash, service->buckets) * service->columns + column) * service->depth;
}

/* The server of a flow that is in the table, has not expired, and whose server is still listed. */
DP_INLINE struct dp_server *dp_pinned(const struct dp_service *service, const struct dp_flow *flow,
                                      uint16_t now) {
    if (dp_unlikely(!flow) || dp_unlikely(dp_flow_expired(flow, now)) ||
        dp_unlikely(flow->server >= service->server_count))
        return NULL;
    return dp_likely(service->servers[flow->server].listed) ? &service->servers[flow->server]
                                                            : NULL;
}

/* Whether a flow stays with its server when a SYN comes. Only a handshake leaves a silent one. */
DP_INLINE bool dp_holds_on(const struct dp_server *owner, const struct dp_flow *flow) {
    return flow->state == DP_FLOW_NEW ? dp_health_of(owner) != DP_SILENT
                                      : flow->state != DP_FLOW_CLOSING;
}

/* The column that a SHELL client's timestamp names in a whole TCP packet, or SIZE_MAX. */
DP_INLINE size_t dp_label_of(const struct dp_service *service, const struct dp_frame *frame) {
    const struct dp_tcp *tcp = (void *)(frame->data + frame->transport);
    const struct dp_timestamps *stamps =
        dp_likely(tcp->flags & DP_ACK) ? dp_timestamps(frame) : NULL;
    return dp_likely(stamps) ? be32toh(stamps->echo) & ((1u << service->label_bits) - 1) : SIZE_MAX;
}

/* The same for any packet, or `columns` if it names none. */
DP_INLINE size_t dp_label(const struct dp_arrival *arrival) {
    const struct dp_service *service = arrival->service;
    bool whole = arrival->role != DP_BYSTANDER && !(arrival->frame->flags & DP_FRAGMENT);
    size_t label = whole ? dp_label_of(service, arrival->frame) : SIZE_MAX;
    return label < service->columns ? label : service->columns;
}

/* A server that lacks the VIP may route a probe back here, and another must not answer for it. */
DP_INLINE bool dp_is_own_probe(const struct dp_arrival *arrival) {
    const struct dp_probing *probing = &arrival->service->probing;
    union dp_address source = dp_source(arrival->frame);
    return probing->interval && dp_same(&source, (const void *)probing->source);
}

/* Whether the packet is in the middle of a connection, so that a host which lacks that connection
 * would reset it. */
DP_INLINE bool dp_risks_reset(const struct dp_arrival *arrival) {
    return arrival->role == DP_CONTINUES || arrival->role == DP_CLOSES;
}

/* Whether a segment may be of a connection that began under a table which is yet to be learned. It
 * must not earn a reset: its client will send it again. */
DP_INLINE bool dp_may_stray(const struct dp_worker *worker, const struct dp_arrival *arrival) {
    return arrival->service->unsure && !worker->replaying && dp_risks_reset(arrival);
}

/* Whether Maglev holds the packet's bucket for a missing server; see dp_history_hold. */
DP_INLINE bool dp_is_held(const struct dp_arrival *arrival) {
    const struct dp_service *service = arrival->service;
    if (dp_likely(!service->awaited_count))
        return false;
    const uint16_t *cell = dp_cell(service, arrival->hash, 0);
    for (size_t age = 1; age < service->depth && cell[age] != DP_NO_SERVER; age++)
        if (service->servers[cell[age]].awaited)
            return true;
    return !service->width;
}

/* If SHELL's cell has had only one. */
DP_INLINE const struct dp_server *dp_only_server(const struct dp_service *service,
                                                 const uint16_t *cell) {
    return dp_likely(service->depth == 1 || cell[1] == DP_NO_SERVER) ? &service->servers[*cell]
                                                                     : NULL;
}

DP_INLINE void dp_pin(struct dp_flows *flows, struct dp_flow *flow,
                      const struct dp_service *service, const struct dp_server *server) {
    flow->server = (uint16_t)(server - service->servers);
    dp_flow_mark(flows, flow, service->mark);
}

/* The frame must be as the balancer got it. */
DP_INLINE void dp_send_to_server(struct dp_worker *worker, struct dp_frame *frame,
                                 const struct dp_service *service, const struct dp_server *server) {
    if (service->delivery == DP_BY_INSERTION)
        dp_insert(worker, frame, &server->insertion, server->insertion.size, 1);
    else if (service->delivery == DP_BY_SRV6_TUNNEL)
        dp_encapsulate(worker, frame, &server->tunnel);
    else if (service->delivery == DP_BY_SIGNED_MESSAGE)
        dp_send_to(worker, frame, &service->carrier, server->sid, dp_tag_for(service->task, 0));
    else
        dp_wrap(worker, frame, &server->tunnel);
}

/* Takes in a message from an agent. */
void dp_take_report(struct dp_worker *worker, struct dp_frame *frame);

/* dp_balance, without its fast path. */
void dp_balance_any(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* For a packet that goes to no one server: it is offered, sent in search of its owner, or refused.
 */
void dp_hunt(struct dp_worker *worker, const struct dp_arrival *arrival);

/* A probe has shown that a server's host is there. */
void dp_server_heard(struct dp_worker *worker, struct dp_service *service,
                     struct dp_server *server);

DP_INLINE void dp_service_changed(struct dp_worker *worker, struct dp_service *service) {
    service->changed = worker->calling = true;
}

DP_INLINE const struct dp_server *dp_chain_tail(const struct dp_service *service) {
    return service->mode == DP_CHAIN && service->width
               ? &service->servers[service->history[service->width - 1]]
               : NULL;
}

DP_INLINE struct dp_traffic *dp_traffic_of(const struct dp_worker *worker,
                                           const struct dp_service *service) {
    return service->traffic + (size_t)worker->index * service->traffic_stride;
}
