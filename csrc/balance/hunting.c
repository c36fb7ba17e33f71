/* Packets that visit several servers (sections 7.4 and 8.3). */
#include "balance/service.h"
#include "core/offload.h"

struct list {
    const void *sids[DP_MAX_LIST];
    size_t count, awaited;
};

static void add(struct list *list, const struct dp_server *server) {
    for (size_t i = 0; i < list->count; i++)
        if (list->sids[i] == server->sid)
            return;
    list->sids[list->count++] = server->sid;
    list->awaited += server->awaited;
}

/* A SYN on a flow that is not closed goes to the server that has it. */
static const struct dp_server *owner_of_syn(struct dp_worker *worker,
                                            const struct dp_arrival *arrival) {
    const struct dp_flow *flow = dp_flow_find(arrival->flows, arrival->home, arrival->hash);
    const struct dp_server *owner = dp_pinned(arrival->service, flow, dp_flow_clock(worker));
    return owner && dp_holds_on(owner, flow) ? owner : NULL;
}

static uint16_t list_offer(struct dp_worker *worker, const struct dp_arrival *arrival,
                           struct list *list) {
    const struct dp_service *service = arrival->service;
    const struct dp_server *owner = dp_is_sticky(service) ? owner_of_syn(worker, arrival) : NULL;
    if (owner) {
        add(list, owner);
        return dp_tag_for(DP_OFFER, 0);
    }
    for (size_t column = 0; column < service->width; column++)
        add(list, &service->servers[*dp_cell(service, arrival->hash, column)]);
    DP_TRACE(worker, arrival->frame, "new flow: offered to %zu candidates", list->count);
    return service->mode == DP_SHELL
               ? dp_tag_for(DP_OFFER_SHELL, service->label_bits)
               : dp_tag_for(service->mode == DP_CHAIN ? DP_OFFER_CHAIN : DP_OFFER, 0);
}

/* A dead machine swallows the packets of the servers behind it, so silent servers come last. They
 * cannot be left out: the last server would reset their connections. One that has drained has none.
 */
static uint16_t list_search(struct dp_worker *worker, const struct dp_arrival *arrival,
                            struct list *list) {
    const struct dp_service *service = arrival->service;
    size_t label = service->mode == DP_SHELL ? dp_label(arrival) : service->columns;
    size_t from = label < service->columns ? label : 0, until = label + (label < service->columns);
    bool complete = !service->pruned;
    for (int silent_too = 0; silent_too < 2; silent_too++) {
        for (size_t age = 0; age < service->depth; age++) {
            for (size_t column = from; column < until; column++) {
                uint16_t id = dp_cell(service, arrival->hash, column)[age];
                if (id == DP_NO_SERVER)
                    continue;
                const struct dp_server *server = &service->servers[id];
                complete &= age + 1 < service->depth;
                if (dp_health_of(server) != DP_SILENT || (silent_too && !dp_has_drained(server)))
                    add(list, server);
            }
        }
    }
    bool unsure = dp_may_stray(worker, arrival) ||
                  (!complete && dp_risks_reset(arrival) && list->awaited < service->awaited_count);
    DP_TRACE(worker, arrival->frame, "in search of its owner among %zu servers", list->count);
    return dp_tag_for(dp_is_sticky(service) && arrival->role != DP_BYSTANDER ? DP_RECOVER : DP_FIND,
                      unsure ? DP_UNSURE : 0);
}

static void list_weights(const struct list *list, struct dp_loads *loads) {
    *loads = (struct dp_loads){.type = DP_TLV_LOADS, .length = sizeof *loads - 2};
    for (size_t i = 0; i < list->count; i++) {
        const struct dp_server *server = DP_CONTAINER(list->sids[i], struct dp_server, sid);
        loads->candidates[i] = (struct dp_candidate){htobe16(server->weight), DP_UNKNOWN_LOAD};
    }
}

static size_t mtu_towards(const struct dp_worker *worker, const union dp_address *address) {
    enum { USUAL_MTU = 1500 };
    uint16_t port = worker->actions[dp_action_for(worker, address)].port;
    return port == DP_NO_PORT ? USUAL_MTU : worker->ports[port].mtu;
}

/* Cuts a segment that would not fit with its list into smaller ones, as if the kernel had merged
 * them, where an ICMP error may not help: a network that needs GUE may drop it, and no IPv6 client
 * accepts an MTU below 1280. */
static void cut_to_fit(const struct dp_worker *worker, struct dp_frame *frame,
                       const union dp_address *first, size_t overhead, bool in_udp) {
    enum { LEAST_MTU = 1280, LEAST_PAYLOAD = 64 };
    if (!(in_udp || dp_is_ipv6(frame)) || !dp_tcp(frame) || frame->flags & DP_FRAGMENT)
        return;
    size_t mtu = mtu_towards(worker, first), headers = frame->length - dp_tcp_length(frame);
    if ((!in_udp && mtu >= LEAST_MTU + overhead) || mtu >= dp_packet_length(frame) + overhead ||
        mtu < overhead + headers + LEAST_PAYLOAD ||
        dp_tcp_size(dp_tcp(frame)) < sizeof(struct dp_tcp))
        return;
    if (!(frame->flags & DP_PARTIAL)) {
        struct dp_tcp *tcp = dp_tcp(frame);
        if (dp_checksum(tcp, frame->length - frame->transport, dp_pseudo_sum(frame)))
            return;
        tcp->checksum = dp_fold(dp_pseudo_sum(frame));
        frame->checksum_tail = (uint16_t)(frame->length - frame->transport);
        frame->checksum_offset = offsetof(struct dp_tcp, checksum);
    }
    if (!(frame->flags & DP_GSO))
        frame->gso_type = dp_is_ipv6(frame) ? DP_GSO_TCPV6 : DP_GSO_TCPV4;
    frame->gso_size = (uint16_t)(mtu - overhead - headers);
    frame->flags |= DP_PARTIAL | DP_GSO;
}

static void send_along(struct dp_worker *worker, const struct dp_arrival *arrival,
                       const struct list *list, uint16_t tag) {
    const struct dp_service *service = arrival->service;
    struct dp_itinerary itinerary = {list->sids, list->count, tag, NULL};
    struct dp_loads loads;
    if (service->least_loaded && arrival->role == DP_OPENS && list->count > 1) {
        list_weights(list, &loads);
        itinerary.loads = &loads;
    }
    dp_count_traffic(&dp_traffic_of(worker, service)[service->server_count], arrival->frame);
    if (dp_risks_reset(arrival))
        cut_to_fit(worker, arrival->frame, list->sids[0],
                   dp_message_size(arrival->frame, &service->carrier, &itinerary),
                   service->carrier.encap == DP_ENCAP_GUE);
    dp_send_along(worker, arrival->frame, &service->carrier, &itinerary);
}

void dp_hunt(struct dp_worker *worker, const struct dp_arrival *arrival) {
    const struct dp_service *service = arrival->service;
    struct dp_frame *frame = arrival->frame;
    if (dp_is_own_probe(arrival)) {
        dp_drop(worker, frame, "probe_came_back");
        return;
    }
    struct list list;
    list.count = list.awaited = 0;
    uint16_t tag = service->mode == DP_MAGLEV  ? 0
                   : arrival->role == DP_OPENS ? list_offer(worker, arrival, &list)
                                               : list_search(worker, arrival, &list);
    if (list.count) {
        send_along(worker, arrival, &list, tag);
    } else if (tag & DP_UNSURE || dp_may_stray(worker, arrival) ||
               (service->mode == DP_MAGLEV && dp_risks_reset(arrival) && dp_is_held(arrival))) {
        dp_drop(worker, frame, "owner_unknown");
    } else if (dp_tcp(frame)) {
        struct dp_tuple tuple = dp_tuple_of(frame, dp_tcp(frame)->ports);
        dp_reset(worker, frame, &tuple);
        dp_drop(worker, frame, "no_server");
    } else {
        dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "no_server");
    }
}
