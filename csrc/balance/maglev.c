#include "balance/flows.h"
#include "core/offload.h"
#include "core/parse.h"

/* Seconds that a flow is kept after a lone SYN, and after any packet from a FIN or RST on. */
enum { HANDSHAKE_TIMEOUT = 20, CLOSING_TIMEOUT = 30 };

enum role {
    OPENS,     /* a SYN */
    CLOSES,    /* a FIN or RST */
    CONTINUES, /* any other TCP segment */
    DATAGRAM,
    BYSTANDER, /* follows a flow but says nothing of it: a fragment or an ICMP error */
};

/* What the first pass learns of a frame, while its flow's bucket is fetched. */
struct arrival {
    struct dp_frame *frame;
    const struct dp_service *service;
    struct dp_flows *flows;
    struct dp_flow_bucket *home;
    const struct dp_server *server;
    uint64_t hash;
    enum role role;
};

DP_INLINE const struct dp_service *find_service(const struct dp_vip *vip, uint8_t protocol,
                                                uint16_t port) {
    for (size_t i = 0; i < vip->service_count; i++)
        if (vip->services[i].port == be16toh(port) && vip->services[i].protocol == protocol)
            return &vip->services[i];
    return NULL;
}

/* Later fragments have no port, so they can be placed only if one service could be meant. */
static const struct dp_service *only_service(const struct dp_vip *vip, uint8_t protocol) {
    const struct dp_service *found = NULL;
    for (size_t i = 0; i < vip->service_count; i++) {
        if (vip->services[i].protocol != protocol)
            continue;
        if (found)
            return NULL;
        found = &vip->services[i];
    }
    return found;
}

static uint64_t hash_addresses(const struct dp_service *service, const union dp_address *client,
                               const union dp_address *vip) {
    return dp_hash(&service->key, client, vip,
                   dp_hash_ports(service->protocol, 0, htobe16(service->port)));
}

/* An ICMP error quotes a server's packet to its client: the flow, seen from the other end. */
static bool classify_error(const struct dp_frame *frame, const struct dp_vip *vip,
                           struct arrival *arrival) {
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp + sizeof(struct dp_ipv6));
    if (frame->protocol != DP_PROTOCOL_ICMPV6 || !icmp || icmp->type >= DP_ICMPV6_ECHO)
        return false;
    struct dp_frame quote;
    if (!dp_parse_error(frame, &quote) || !dp_is_ipv6(&quote))
        return false;
    const struct dp_ipv6 *ip = dp_ipv6(&quote);
    const struct dp_ports *ports = dp_transport(&quote, sizeof *ports);
    if (!ports || !dp_same(&ip->source, &dp_ipv6(frame)->destination))
        return false;
    const struct dp_service *service = arrival->service =
        find_service(vip, quote.protocol, ports->source);
    if (!service)
        return false;
    arrival->hash = service->by_source
                        ? hash_addresses(service, &ip->destination, &ip->source)
                        : dp_hash(&service->key, &ip->destination, &ip->source,
                                  dp_hash_ports(quote.protocol, ports->destination, ports->source));
    return true;
}

/* All that is not a whole TCP or UDP packet for a service. False if the frame is gone. */
static bool classify_odd(struct dp_worker *worker, struct dp_frame *frame, const struct dp_vip *vip,
                         struct arrival *arrival) {
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    const struct dp_srh *routing = dp_routing(frame);
    arrival->role = BYSTANDER;
    if (routing && routing->segments_left) {
        /* The server would follow it, to wherever the client chose. */
        dp_drop(worker, frame, "vip_is_not_last_segment");
        return false;
    }
    if (frame->flags & DP_FRAGMENT) {
        const struct dp_ports *ports = dp_transport(frame, sizeof *ports);
        const struct dp_service *service = arrival->service = only_service(vip, frame->protocol);
        if (service && (!ports || be16toh(ports->destination) == service->port)) {
            arrival->hash = hash_addresses(service, &ip->source, &ip->destination);
            return true;
        }
        dp_drop(worker, frame, "fragment_without_service");
        return false;
    }
    if (classify_error(frame, vip, arrival))
        return true;
    dp_to_wire(worker, frame, dp_deliver, NULL);
    return false;
}

DP_INLINE bool classify(struct dp_worker *worker, struct dp_frame *frame, struct arrival *arrival) {
    const struct dp_vip *vip = dp_argument(worker, frame);
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    bool tcp = frame->protocol == DP_PROTOCOL_TCP;
    const struct dp_ports *ports =
        dp_transport(frame, tcp ? sizeof(struct dp_tcp) : sizeof(struct dp_udp));
    const struct dp_service *service =
        dp_likely(ports) ? find_service(vip, frame->protocol, ports->destination) : NULL;
    arrival->frame = frame;
    arrival->flows = vip->flows;
    if (dp_unlikely(!service || frame->flags & DP_FRAGMENT ||
                    (frame->routing && dp_routing(frame)->segments_left)))
        return classify_odd(worker, frame, vip, arrival);
    arrival->service = service;
    arrival->hash = dp_hash(
        &service->key, &ip->source, &ip->destination,
        dp_hash_ports(frame->protocol, service->by_source ? 0 : ports->source, ports->destination));
    uint8_t flags = tcp ? ((const struct dp_tcp *)ports)->flags : 0;
    arrival->role = !tcp                                               ? DATAGRAM
                    : flags & DP_SYN                                   ? OPENS
                    : flags & (DP_FIN | DP_RST) && !service->by_source ? CLOSES
                                                                       : CONTINUES;
    return true;
}

DP_INLINE const struct dp_server *server_of(const struct arrival *arrival,
                                            const struct dp_flow *flow, uint16_t now) {
    const struct dp_service *service = arrival->service;
    if (!flow || dp_flow_expired(flow, now) || flow->server >= service->server_count)
        return NULL;
    const struct dp_server *server = &service->servers[flow->server];
    /* A SYN on a known flow is a client that uses its port again. */
    bool refused = arrival->role == OPENS && !service->by_source &&
                   (server->draining || flow->state == DP_FLOW_CLOSING);
    return server->insertion.size && !refused ? server : NULL;
}

/* Gives a flow the server of its bucket. `flow` is its outdated entry, or NULL. */
static const struct dp_server *place(struct dp_worker *worker, const struct arrival *arrival,
                                     struct dp_flow *flow, uint16_t now) {
    const struct dp_service *service = arrival->service;
    uint32_t bucket = dp_choose(arrival->hash, service->buckets);
    uint16_t server = service->table[bucket];
    bool established = arrival->role == CONTINUES;
    DP_TRACE(worker, arrival->frame, "new flow: bucket %u", bucket);
    if (arrival->role != BYSTANDER && arrival->role != CLOSES &&
        (flow || (flow = dp_flow_add(worker, arrival->flows, arrival->hash, established)))) {
        flow->state = established ? DP_FLOW_ESTABLISHED : DP_FLOW_NEW;
        flow->server = server;
        flow->expires = now + (arrival->role == OPENS ? HANDSHAKE_TIMEOUT : service->timeout);
    }
    return &service->servers[server];
}

/* NULL if no server takes new flows. */
DP_INLINE const struct dp_server *choose(struct dp_worker *worker, const struct arrival *arrival,
                                         uint16_t now) {
    struct dp_flow *flow = dp_flow_find(arrival->flows, arrival->home, arrival->hash);
    const struct dp_server *server = server_of(arrival, flow, now);
    if (dp_unlikely(!server))
        return arrival->service->buckets ? place(worker, arrival, flow, now) : NULL;
    DP_TRACE(worker, arrival->frame, "known flow");
    if (arrival->role == OPENS || arrival->role == BYSTANDER)
        return server;
    bool closing = arrival->role == CLOSES || flow->state == DP_FLOW_CLOSING;
    uint16_t state = closing ? DP_FLOW_CLOSING : DP_FLOW_ESTABLISHED;
    uint16_t expires = now + (closing ? CLOSING_TIMEOUT : arrival->service->timeout);
    /* Most packets change nothing, and then leave the cache line clean. */
    if (flow->expires != expires || flow->state != state) {
        flow->state = state;
        flow->expires = expires;
    }
    return server;
}

void dp_balance_maglev(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    struct arrival arrivals[DP_BATCH], *end = arrivals;
    for (size_t i = 0; i < count; i++) {
        dp_prefetch(frames, i, count);
        if (dp_likely(classify(worker, frames[i], end))) {
            end++;
        }
    }
    for (struct arrival *arrival = arrivals; arrival < end; arrival++) {
        arrival->home = dp_flow_home(arrival->flows, arrival->hash);
        __builtin_prefetch(arrival->home);
    }
    uint16_t now = dp_flow_clock(worker);
    for (struct arrival *arrival = arrivals; arrival < end; arrival++)
        arrival->server = choose(worker, arrival, now);
    for (const struct arrival *arrival = arrivals; arrival < end; arrival++) {

        if (dp_likely(arrival->server))
            dp_insert(worker, arrival->frame, &arrival->server->insertion, dp_srh_size(2));
        else
            dp_reject(worker, arrival->frame, DP_PORT_UNREACHABLE, 0, "no_server");
    }
}
