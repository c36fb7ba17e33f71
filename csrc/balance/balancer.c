/* What a balancer does with any packet for a VIP. */
#include "balance/fragments.h"
#include "balance/service.h"
#include "core/offload.h"

DP_INLINE enum dp_role role_of(const struct dp_service *service, const void *header) {
    if (service->protocol != DP_PROTOCOL_TCP)
        return DP_DATAGRAM;
    uint8_t flags = ((const struct dp_tcp *)header)->flags;
    return flags & DP_SYN                                     ? DP_OPENS
           : flags & (DP_FIN | DP_RST) && !service->by_source ? DP_CLOSES
                                                              : DP_CONTINUES;
}

/* The transport header, if it is all there. */
DP_INLINE const struct dp_ports *whole_header(const struct dp_frame *frame) {
    return dp_transport(frame, frame->protocol == DP_PROTOCOL_TCP ? sizeof(struct dp_tcp)
                                                                  : sizeof(struct dp_udp));
}

/* The first worker learns a fragment's ports, and notes them for its flow's owner. False if the
 * frame is gone. */
static bool find_ports(struct dp_worker *worker, struct dp_frame *frame, const struct dp_vip *vip,
                       struct dp_ports *ports) {
    union dp_address address = dp_destination(frame);
    if (frame->flags & DP_NOTED) {
        frame->flags &= ~DP_NOTED;
        memcpy(ports, &frame->note, sizeof *ports);
        return true;
    }
    if (!worker->index)
        return dp_fragment_ports(worker, vip->fragments, frame, frame, &address, ports);
    dp_hand_over(worker, frame, 0);
    return false;
}

/* False if the frame has gone to its flow's owner. */
DP_INLINE bool stays(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_service *service, const union dp_address *client,
                     struct dp_ports ports) {
    size_t flow_owner = dp_flow_owner(worker, service, client, ports);
    if (dp_likely(flow_owner == worker->index))
        return true;
    memcpy(&frame->note, &ports, sizeof ports);
    frame->flags |= frame->flags & DP_FRAGMENT ? DP_NOTED : 0;
    dp_hand_over(worker, frame, flow_owner);
    return false;
}

/* All that is not a whole TCP or UDP packet for a service. False if the frame is gone. */
static bool classify_odd(struct dp_worker *worker, struct dp_frame *frame, const struct dp_vip *vip,
                         struct dp_arrival *arrival) {
    const struct dp_srh *routing = dp_routing(frame);
    if (routing && routing->segments_left) {
        /* The server would follow it, to wherever the client chose. */
        dp_drop(worker, frame, "vip_is_not_last_segment");
        return false;
    }
    struct dp_tuple tuple = dp_tuple_of(frame, (struct dp_ports){0});
    union dp_address address = tuple.destination;
    bool fragment = frame->flags & DP_FRAGMENT;
    if (fragment && !find_ports(worker, frame, vip, &tuple.ports))
        return false;
    const struct dp_service *service = arrival->service =
        fragment || dp_quoted_tuple(frame, &address, &tuple)
            ? dp_find_service(vip, tuple.protocol, tuple.ports.destination)
            : NULL;
    if (!service) {
        dp_to_wire(worker, frame, dp_deliver, NULL);
        return false;
    }
    arrival->role =
        fragment && whole_header(frame) ? role_of(service, whole_header(frame)) : DP_BYSTANDER;
    arrival->hash = dp_service_hash(service, &tuple.source, &tuple.destination, tuple.ports);
    return stays(worker, frame, service, &tuple.source, tuple.ports);
}

DP_INLINE bool classify(struct dp_worker *worker, struct dp_frame *frame,
                        struct dp_arrival *arrival) {
    const struct dp_vip *vip = dp_argument(worker, frame);
    const struct dp_ports *ports = whole_header(frame);
    const struct dp_service *service =
        dp_likely(ports) ? dp_find_service(vip, frame->protocol, ports->destination) : NULL;
    arrival->frame = frame;
    arrival->flows = vip->flows[worker->index];
    if (dp_unlikely(!service || frame->flags & DP_FRAGMENT ||
                    (frame->routing && dp_routing(frame)->segments_left)))
        return classify_odd(worker, frame, vip, arrival);
    arrival->service = service;
    arrival->role = role_of(service, ports);
    if (dp_likely(dp_is_ipv6(frame))) {
        arrival->hash =
            dp_service_hash(service, &dp_ipv6(frame)->source, &dp_ipv6(frame)->destination, *ports);
        return stays(worker, frame, service, &dp_ipv6(frame)->source, *ports);
    }
    union dp_address client = dp_source(frame);
    arrival->hash = dp_service_hash(service, &client, (const void *)service->vip, *ports);
    return stays(worker, frame, service, &client, *ports);
}

/* Whether the packet shows, after an earlier one, that its flow is real. A scanner's RST does not.
 */
DP_INLINE bool proves(const struct dp_arrival *arrival) {
    return arrival->role == DP_DATAGRAM || !(dp_tcp(arrival->frame)->flags & DP_RST);
}

/* For a whole packet, or a first fragment, of a known flow. */
DP_INLINE void refresh(const struct dp_arrival *arrival, struct dp_flow *flow, uint16_t now,
                       bool closing, uint16_t closing_timeout) {
    if (dp_flow_is_proven(flow) || proves(arrival))
        dp_flow_update(arrival->flows, flow, closing ? DP_FLOW_CLOSING : DP_FLOW_ESTABLISHED,
                       now + (closing ? closing_timeout : arrival->service->timeout));
    else if (closing)
        flow->expires = now + closing_timeout;
}

/* Gives a flow the server of its bucket. `flow` is its outdated entry, or NULL. */
static const struct dp_server *place(struct dp_worker *worker, const struct dp_arrival *arrival,
                                     struct dp_flow *flow, uint16_t now) {
    const struct dp_service *service = arrival->service;
    bool held = dp_is_held(arrival);
    if (!service->width || dp_is_own_probe(arrival) || dp_may_stray(worker, arrival) ||
        (held && dp_risks_reset(arrival)))
        return NULL;
    uint16_t server = *dp_cell(service, arrival->hash, 0);
    bool opens = arrival->role == DP_OPENS;
    /* A connection in a held bucket cannot do without its entry, so it may push out a handshake. */
    enum dp_flow_state rank = opens && !held ? DP_FLOW_NEW : DP_FLOW_UNPROVEN;
    DP_TRACE(worker, arrival->frame, "new flow: bucket %u",
             dp_choose(arrival->hash, service->buckets));
    if (arrival->role != DP_BYSTANDER && arrival->role != DP_CLOSES &&
        (flow || (flow = dp_flow_add(worker, arrival->flows, arrival->hash, rank)))) {
        dp_pin(arrival->flows, flow, service, &service->servers[server]);
        dp_flow_update(arrival->flows, flow, opens ? DP_FLOW_NEW : DP_FLOW_UNPROVEN,
                       now + (opens ? DP_HANDSHAKE_TIMEOUT : service->timeout));
    }
    return &service->servers[server];
}

/* A SYN on a known flow is a client that uses its port again; but it could be a stray one, so it
 * takes no open connection from a silent server. Datagrams have nothing to lose by leaving a server
 * that is down; a connection has, since the server may only be slow. */
static bool moves_on(const struct dp_arrival *arrival, const struct dp_flow *flow,
                     const struct dp_server *server) {
    uint8_t health = dp_health_of(server);
    if (arrival->role == DP_OPENS && !arrival->service->by_source)
        return flow->state == DP_FLOW_CLOSING ||
               (server->closed && (flow->state == DP_FLOW_NEW || health != DP_SILENT));
    return server->closed && health != DP_SERVING &&
           (arrival->role == DP_OPENS || arrival->role == DP_DATAGRAM);
}

DP_INLINE const struct dp_server *by_maglev(struct dp_worker *worker,
                                            const struct dp_arrival *arrival, uint16_t now) {
    struct dp_flow *flow = dp_flow_find(arrival->flows, arrival->home, arrival->hash);
    const struct dp_server *server = dp_pinned(arrival->service, flow, now);
    if (dp_unlikely(!server || ((server->closed || arrival->role == DP_OPENS) &&
                                moves_on(arrival, flow, server))))
        return place(worker, arrival, flow, now);
    DP_TRACE(worker, arrival->frame, "known flow");
    if (arrival->role == DP_OPENS || arrival->role == DP_BYSTANDER)
        return server;
    bool closing = arrival->role == DP_CLOSES || flow->state == DP_FLOW_CLOSING;
    refresh(arrival, flow, now, closing, DP_CLOSING_TIMEOUT);
    return server;
}

/* STEER of table 7.3. LISTEN and HUNTING treat packets alike, so neither has an entry. */
DP_INLINE const struct dp_server *by_stickiness(struct dp_worker *worker,
                                                const struct dp_arrival *arrival, uint16_t now) {
    struct dp_flow *flow = dp_flow_find(arrival->flows, arrival->home, arrival->hash);
    const struct dp_server *server = dp_pinned(arrival->service, flow, now);
    if (dp_unlikely(!server || arrival->role == DP_OPENS))
        return NULL;
    DP_TRACE(worker, arrival->frame, "known flow");
    /* A silent agent reports no end, and the client may want its port again. */
    bool closed = flow->state == DP_FLOW_CLOSING ||
                  (arrival->role == DP_CLOSES && dp_health_of(server) == DP_SILENT);
    if (arrival->role != DP_BYSTANDER)
        refresh(arrival, flow, now, closed, DP_CLOSED_TIMEOUT);
    return server;
}

DP_INLINE const struct dp_server *by_label(const struct dp_arrival *arrival) {
    const struct dp_service *service = arrival->service;
    size_t label = dp_label(arrival);
    if (dp_unlikely(arrival->role == DP_OPENS || label >= service->sure_width))
        return NULL;
    return dp_only_server(service, dp_cell(service, arrival->hash, label));
}

void dp_balance_any(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    struct dp_arrival arrivals[DP_BATCH], *end = arrivals;
    for (size_t i = 0; i < count; i++)
        end += classify(worker, frames[i], end);
    for (struct dp_arrival *arrival = arrivals; arrival < end; arrival++) {
        arrival->home = dp_flow_home(arrival->flows, arrival->hash);
        __builtin_prefetch(arrival->service->mode == DP_SHELL
                               ? (const void *)dp_cell(arrival->service, arrival->hash, 0)
                               : arrival->home);
    }
    uint16_t now = dp_flow_clock(worker);
    for (struct dp_arrival *arrival = arrivals; arrival < end; arrival++) {
        uint8_t mode = arrival->service->mode;
        const struct dp_server *server = mode == DP_MAGLEV  ? by_maglev(worker, arrival, now)
                                         : mode == DP_SHELL ? by_label(arrival)
                                                            : by_stickiness(worker, arrival, now);
        if (!server) {
            dp_hunt(worker, arrival);
            continue;
        }
        const struct dp_service *service = arrival->service;
        dp_count_traffic(dp_traffic_of(worker, service) + (server - service->servers),
                         arrival->frame);
        dp_send_to_server(worker, arrival->frame, service, server);
    }
}

const struct dp_vip *dp_find_vip(const struct dp_worker *worker, const union dp_address *address) {
    const struct dp_action *action = &worker->actions[dp_action_for(worker, address)];
    return !action->next_hop && worker->behaviours[action->behaviour].function == dp_balance
               ? action->argument
               : NULL;
}

void dp_balance_where(const struct dp_worker *worker, struct dp_flows **tables,
                      const struct dp_service *service, const char client[16], uint32_t both,
                      struct dp_placement *placement) {
    struct dp_ports ports = {htobe16((uint16_t)(both >> 16)), htobe16((uint16_t)both)};
    uint64_t hash =
        dp_service_hash(service, (const void *)client, (const void *)service->vip, ports);
    const struct dp_flows *flows =
        tables[dp_flow_owner(worker, service, (const void *)client, ports)];
    const struct dp_flow *flow = dp_flow_find(flows, dp_flow_home(flows, hash), hash);
    bool pinned = service->mode != DP_SHELL && dp_pinned(service, flow, dp_flow_clock(worker));
    *placement = (struct dp_placement){dp_choose(hash, service->buckets),
                                       pinned ? flow->server : DP_NO_SERVER};
}
