/* The fast path, for packets in the middle of a flow whose server is well. It takes the packets of
 * one service in two passes: one hashes, and has their entries fetched; the other steers. */
#include "balance/service.h"

struct run {
    const struct dp_service *service;
    struct dp_flows *flows;
    size_t count;
    struct dp_frame *frames[DP_BATCH];
    /* A bucket of flows, or SHELL's cell; NULL for a packet that needs more thought. */
    const void *places[DP_BATCH];
    uint32_t tags[DP_BATCH];
};

/* A copy that no store to a frame can alias. What follows it is the first worker's to change. */
DP_INLINE struct dp_service shared_part(const struct dp_service *service) {
    struct dp_service copy;
    memcpy(&copy, service, offsetof(struct dp_service, probing));
    return copy;
}

/* Of a whole packet that has no routing header; or NULL. */
DP_INLINE const struct dp_tcp *ports_of(const struct dp_frame *frame, size_t size) {
    if (dp_unlikely(frame->routing) || dp_unlikely(frame->flags & (DP_FRAGMENT | DP_TRACED)) ||
        dp_unlikely(frame->transport + size > frame->length))
        return NULL;
    return (const void *)(frame->data + frame->transport);
}

/* Leaves in `frames` those of other services, and returns how many. A service is of one `family` if
 * it has one port, and the default hash. */
DP_INLINE size_t gather(const struct dp_worker *worker, struct dp_frame **frames, size_t count,
                        struct run *run, enum dp_family family, bool shell, bool shared) {
    const bool usual = family != DP_BOTH_FAMILIES;
    const struct dp_service service = shared_part(run->service);
    const struct dp_flows flows = *run->flows;
    const uint8_t protocol = family == DP_IPV6 ? DP_PROTOCOL_TCP : service.protocol;
    const bool is_tcp = protocol == DP_PROTOCOL_TCP;
    const uint32_t action = frames[0]->action;
    const uint16_t port = htobe16(service.port);
    const uint64_t known = dp_hash_ports(protocol, 0, usual ? port : 0);
    const struct dp_hash_to to = dp_hash_to(&service.key, (const void *)service.vip, known);
    size_t taken = 0;
    for (size_t i = 0; i < count; i++) {
        struct dp_frame *frame = frames[i];
        const struct dp_tcp *header =
            ports_of(frame, is_tcp ? sizeof *header : sizeof(struct dp_udp));
        if (dp_unlikely(frame->action != action) ||
            (dp_likely(header) &&
             (dp_unlikely(!dp_is_among(be16toh(header->ports.destination), service.port,
                                       usual ? NULL : service.ports)) ||
              dp_unlikely(frame->protocol != protocol)))) {
            frames[i - taken] = frame;
            continue;
        }
        size_t at = taken++;
        run->frames[at] = frame;
        run->places[at] = NULL;
        if (dp_unlikely(!header))
            continue;
        union dp_address source = family == DP_IPV6   ? dp_ipv6(frame)->source
                                  : family == DP_IPV4 ? dp_mapped(dp_ipv4(frame)->source)
                                                      : dp_source(frame);
        struct dp_ports ports = usual ? (struct dp_ports){header->ports.source, 0}
                                      : dp_hashed_ports(&service, header->ports);
        uint64_t rest = dp_hash_ports(0, ports.source, ports.destination);
        uint64_t hash = dp_hash_from(&to, &source, rest);
        if (!usual && service.fold_bits)
            hash = dp_with_fold(hash, &source, (const void *)service.vip, known | rest,
                                service.fold_bits);
        size_t label = shell ? dp_label_of(&service, frame) : 0;
        if ((shell && dp_unlikely(label >= service.sure_width)) ||
            (shared &&
             dp_unlikely(dp_flow_owner(worker, &service, &source, header->ports) != worker->index)))
            continue;
        const void *place =
            shell ? (const void *)dp_cell(&service, hash, label) : dp_flow_home(&flows, hash);
        __builtin_prefetch(place);
        run->tags[at] = dp_flow_tag(hash);
        if (!is_tcp || dp_likely(!(header->flags & (DP_SYN | DP_FIN | DP_RST))))
            run->places[at] = place;
    }
    run->count = taken;
    return count - taken;
}

/* These two give a server's id, or SIZE_MAX. */
DP_INLINE size_t of_flow(const struct dp_service *service, const struct run *run,
                         struct dp_flow *flow, uint16_t now) {
    if (dp_unlikely(!flow))
        return SIZE_MAX;
    uint16_t expires = now + service->timeout;
    size_t id = dp_flow_server_if(flow, DP_FLOW_ESTABLISHED, expires);
    if (dp_likely(id < service->server_count))
        return id;
    if (flow->state == DP_FLOW_CLOSING || !dp_pinned(service, flow, now))
        return SIZE_MAX;
    if (dp_health_of(&service->servers[flow->server]) == DP_SERVING)
        dp_flow_update(run->flows, flow, DP_FLOW_ESTABLISHED, expires);
    return flow->server;
}

DP_INLINE size_t of_cell(const struct dp_service *service, const uint16_t *cell) {
    return dp_likely(dp_only_server(service, cell)) ? *cell : SIZE_MAX;
}

/* The first two are the segments of the SRH that is inserted. */
enum headers { SHORT_SRH = 2, LONG_SRH = 3, IPV4_IPIP, IPV4_GUE, ANY_HEADERS };

DP_INLINE void steer(struct dp_worker *worker, struct run *run, bool shell, enum headers headers) {
    const struct dp_service service = shared_part(run->service);
    const uint16_t now = dp_flow_clock(worker);
    struct dp_traffic *traffic = dp_traffic_of(worker, &service);
    for (size_t i = 0, count = run->count; i < count; i++) {
        struct dp_frame *frame = run->frames[i];
        void *place = (void *)run->places[i];
        const size_t id = dp_unlikely(!place) ? SIZE_MAX
                          : shell             ? of_cell(&service, place)
                                  : of_flow(&service, run, dp_flow_in(place, run->tags[i]), now);
        const struct dp_server *server = id == SIZE_MAX ? NULL : &service.servers[id];
        if (dp_unlikely(!server) ||
            (!shell && dp_unlikely(!server->listed || dp_health_of(server) != DP_SERVING))) {
            dp_balance_any(worker, &run->frames[i], 1);
            continue;
        }
        dp_count_traffic(&traffic[id], frame);
        if (headers == ANY_HEADERS)
            dp_send_to_server(worker, frame, run->service, server);
        else if (headers >= IPV4_IPIP)
            dp_wrap_ipv4(worker, frame, &server->tunnel, headers == IPV4_GUE);
        else
            dp_insert(worker, frame, &server->insertion, dp_srh_size(headers), 1);
    }
}

/* Takes the packets of the first one's service. The common kinds get copies of both loops in which
 * their kind is a constant. */
static size_t take_a_service(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    const struct dp_vip *vip = dp_argument(worker, frames[0]);
    const struct dp_tcp *header = ports_of(frames[0], sizeof header->ports);
    const struct dp_service *service =
        header ? dp_find_service(vip, frames[0]->protocol, header->ports.destination) : NULL;
    if (!service)
        return count;
    struct run run;
    run.service = service;
    run.flows = vip->flows[worker->index];
    bool ipv6 = dp_is_ipv6(frames[0]), shell = service->mode == DP_SHELL;
    if (service->by_source || service->fold_bits || service->ports ||
        (ipv6 ? service->protocol != DP_PROTOCOL_TCP : shell || worker->workers))
        count = gather(worker, frames, count, &run, DP_BOTH_FAMILIES, shell, true);
    else if (!ipv6)
        count = gather(worker, frames, count, &run, DP_IPV4, false, false);
    else if (shell)
        count = gather(worker, frames, count, &run, DP_IPV6, true, false);
    else if (worker->workers)
        count = gather(worker, frames, count, &run, DP_IPV6, false, true);
    else
        count = gather(worker, frames, count, &run, DP_IPV6, false, false);
    if (service->delivery == DP_BY_IPV4_IN_IPV4 && service->carrier.encap == DP_ENCAP_GUE)
        steer(worker, &run, false, IPV4_GUE);
    else if (service->delivery == DP_BY_IPV4_IN_IPV4)
        steer(worker, &run, false, IPV4_IPIP);
    else if (service->delivery != DP_BY_INSERTION)
        steer(worker, &run, shell, ANY_HEADERS);
    else if (shell)
        steer(worker, &run, true, SHORT_SRH);
    else if (dp_is_sticky(service))
        steer(worker, &run, false, LONG_SRH);
    else
        steer(worker, &run, false, SHORT_SRH);
    return count;
}

/* Once a pass leaves most of the packets, more would cost more than they save. */
void dp_balance(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    for (size_t before = SIZE_MAX / 4; count && 4 * count <= 3 * before;) {
        before = count;
        count = take_a_service(worker, frames, count);
    }
    dp_balance_any(worker, frames, count);
}
