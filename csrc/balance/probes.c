/* The packets of health checks, which take the same path as clients' packets, and their answers. */
#include "balance/http.h"
#include "balance/probing.h"

/* A server that lacks the VIP may route a probe on. It must expire before another answers it. */
enum { SHORT_HOP_LIMIT = 2 };

/* Each server has a port of its own, and services that probe the same port differ in theirs. */
static struct dp_server *server_at(const struct dp_service *service, uint16_t port) {
    uint32_t offset = be16toh(port) - (uint32_t)DP_FIRST_PROBE_PORT;
    uint32_t id = (offset - service->probing.secret) % DP_PROBE_PORTS;
    bool is_probed = offset < DP_PROBE_PORTS && id < service->server_count &&
                     service->servers[id].listed && service->probing.interval;
    return is_probed ? &service->servers[id] : NULL;
}

struct dp_tuple dp_probe_tuple(const struct dp_service *service, const struct dp_server *server,
                               uint16_t port) {
    uint32_t offset = ((uint32_t)(server - service->servers) + service->probing.secret);
    uint16_t own = (uint16_t)(DP_FIRST_PROBE_PORT + offset % DP_PROBE_PORTS);
    struct dp_tuple tuple = {.ports = {htobe16(own), htobe16(port)}, .protocol = DP_PROTOCOL_TCP};
    memcpy(&tuple.source, service->probing.source, sizeof tuple.source);
    memcpy(&tuple.destination, service->vip, sizeof tuple.destination);
    return tuple;
}

static struct dp_exchange *exchange_of(const struct dp_service *service,
                                       const struct dp_server *server) {
    return &service->probing.exchanges[server - service->servers];
}

/* Each HTTP check begins further on, so that no late answer counts for the next one. */
static uint32_t first_sequence(const struct dp_service *service, const struct dp_server *server) {
    const union dp_address *sid = (const void *)server->sid;
    uint32_t round =
        service->probing.kind == DP_HTTP_CHECK ? exchange_of(service, server)->round : 0;
    return (uint32_t)dp_hash(&service->key, sid, sid, service->probing.secret) + (round << 16);
}

static void send(struct dp_worker *worker, const struct dp_service *service,
                 const struct dp_server *server, struct dp_frame *frame, enum dp_task task) {
    if (!frame)
        return;
    if (service->mode != DP_MAGLEV || service->carrier.encap == DP_ENCAP_SRV6) {
        bool at_service = task == DP_PROBE && service->mode != DP_MAGLEV &&
                          dp_serves(service, frame->protocol, htobe16(service->probing.port));
        dp_send_to(worker, frame, &service->carrier, server->sid,
                   dp_tag_for(task, at_service ? DP_AT_SERVICE : 0));
        return;
    }
    if (dp_is_ipv6(frame)) {
        dp_ipv6(frame)->hop_limit = SHORT_HOP_LIMIT;
    } else {
        dp_ipv4(frame)->ttl = SHORT_HOP_LIMIT;
        dp_ipv4_seal(dp_ipv4(frame));
    }
    dp_wrap(worker, frame, &server->tunnel);
}

static void send_segment(struct dp_worker *worker, const struct dp_service *service,
                         const struct dp_server *server, struct dp_segment segment) {
    struct dp_tuple tuple = dp_probe_tuple(service, server, service->probing.port);
    send(worker, service, server, dp_make_segment(worker, NULL, &tuple, &segment), DP_PROBE);
}

/* An agent takes the answer for a connection that it has forgotten, and adopts it. So it gets the
 * reset as it would get a client's. */
static void hang_up(struct dp_worker *worker, const struct dp_service *service,
                    const struct dp_server *server) {
    struct dp_exchange *exchange = exchange_of(service, server);
    struct dp_tuple tuple = dp_probe_tuple(service, server, service->probing.port);
    struct dp_segment reset = {.flags = DP_RST, .sequence = exchange->sent};
    exchange->open = false;
    send(worker, service, server, dp_make_segment(worker, NULL, &tuple, &reset),
         service->mode == DP_MAGLEV ? DP_DELIVER : DP_FIND);
}

void dp_end_probe(struct dp_worker *worker, const struct dp_service *service,
                  struct dp_server *server) {
    if (service->probing.kind == DP_HTTP_CHECK && exchange_of(service, server)->open) {
        server->checks.fault = DP_TOO_SLOW;
        hang_up(worker, service, server);
    }
}

void dp_send_probe(struct dp_worker *worker, const struct dp_service *service,
                   const struct dp_server *server) {
    const struct dp_probing *probing = &service->probing;
    if (probing->kind == DP_UDP_CHECK) {
        struct dp_tuple tuple = dp_probe_tuple(service, server, probing->port);
        send(worker, service, server,
             dp_make_datagram(worker, &tuple, probing->request, probing->request_size), DP_PROBE);
        return;
    }
    if (probing->kind == DP_HTTP_CHECK) {
        struct dp_exchange *exchange = exchange_of(service, server);
        *exchange = (struct dp_exchange){.round = (uint16_t)(exchange->round + 1)};
    }
    send_segment(worker, service, server,
                 (struct dp_segment){.flags = DP_SYN, .sequence = first_sequence(service, server)});
}

static void ask(struct dp_worker *worker, const struct dp_service *service,
                const struct dp_server *server, const struct dp_tcp *accepted) {
    const struct dp_probing *probing = &service->probing;
    struct dp_exchange *exchange = exchange_of(service, server);
    uint32_t sequence = be32toh(accepted->acknowledgement);
    if (!exchange->open)
        exchange->expected = be32toh(accepted->sequence) + 1;
    exchange->open = true;
    exchange->sent = sequence + probing->request_size;
    send_segment(worker, service, server,
                 (struct dp_segment){.flags = DP_ACK | DP_PSH,
                                     .sequence = sequence,
                                     .acknowledgement = exchange->expected,
                                     .payload = probing->request,
                                     .payload_size = probing->request_size});
}

static bool is_expected(const struct dp_probing *probing, uint16_t status) {
    return status < DP_STATUSES && dp_has_bit(probing->statuses, status);
}

static void read_answer(struct dp_worker *worker, struct dp_service *service,
                        struct dp_server *server, const struct dp_frame *frame) {
    struct dp_exchange *exchange = exchange_of(service, server);
    const struct dp_tcp *tcp = dp_tcp(frame);
    const uint32_t size = dp_tcp_length(frame), known = exchange->expected - be32toh(tcp->sequence);
    const bool is_next = known <= size, closed = is_next && tcp->flags & (DP_FIN | DP_RST);
    enum dp_fault fault = DP_NO_FAULT;
    if (is_next) {
        fault = dp_read_http(exchange, frame->data + frame->length - (size - known), size - known);
        exchange->expected += size - known;
    }
    bool whole = !fault && dp_http_is_whole(exchange, closed && !(tcp->flags & DP_RST));
    if (!fault && !whole && !closed) {
        if (size)
            send_segment(worker, service, server,
                         (struct dp_segment){.flags = DP_ACK,
                                             .sequence = exchange->sent,
                                             .acknowledgement = exchange->expected});
        return;
    }
    if (!fault)
        fault = !whole                                             ? DP_CUT_SHORT
                : is_expected(&service->probing, exchange->status) ? DP_NO_FAULT
                                                                   : DP_WRONG_STATUS;
    server->checks.status = exchange->status;
    dp_probe_ended(worker, service, server, fault);
    hang_up(worker, service, server);
}

static bool take_segment(struct dp_worker *worker, struct dp_service *service,
                         struct dp_server *server, const struct dp_frame *frame) {
    const struct dp_tcp *tcp = dp_tcp(frame);
    const bool is_http = service->probing.kind == DP_HTTP_CHECK;
    const struct dp_exchange *exchange = is_http ? exchange_of(service, server) : NULL;
    const uint32_t next = first_sequence(service, server) + 1,
                   acked = be32toh(tcp->acknowledgement);
    if (is_http && exchange->open && !(tcp->flags & DP_SYN) &&
        (tcp->flags & DP_ACK ? acked - next <= exchange->sent - next
                             : be32toh(tcp->sequence) == exchange->expected)) {
        read_answer(worker, service, server, frame);
    } else if (is_http && (acked != next || (exchange->sent && !exchange->open))) {
        /* What was on its way at the reset, or a connection that has missed it. */
        if (next + UINT16_MAX - acked >= 1u << 24)
            return false;
        if (!(tcp->flags & DP_RST))
            send_segment(worker, service, server,
                         (struct dp_segment){.flags = DP_RST, .sequence = acked});
    } else if (acked != next) {
        return false;
    } else if (tcp->flags & DP_RST) {
        dp_probe_ended(worker, service, server, DP_CLOSED_PORT);
    } else if (is_http && tcp->flags & DP_SYN) {
        dp_server_heard(worker, service, server);
        ask(worker, service, server, tcp);
    } else {
        if (tcp->flags & DP_SYN)
            dp_probe_ended(worker, service, server, DP_NO_FAULT);
        else
            dp_server_heard(worker, service, server);
        send_segment(worker, service, server,
                     (struct dp_segment){.flags = DP_RST, .sequence = next});
    }
    return true;
}

static enum dp_fault judge_datagram(const struct dp_probing *probing,
                                    const struct dp_frame *frame) {
    if (frame->protocol != DP_PROTOCOL_UDP)
        return DP_CLOSED_PORT;
    size_t start = frame->transport + sizeof(struct dp_udp);
    return !probing->expected_size || memmem(frame->data + start, frame->length - start,
                                             probing->expected, probing->expected_size)
               ? DP_NO_FAULT
               : DP_UNEXPECTED;
}

/* The flow of the probe that a segment, a datagram or an ICMP error answers. */
static bool find_probe(const struct dp_frame *frame, struct dp_tuple *probe) {
    const union dp_address own = dp_destination(frame);
    const struct dp_ports *ports =
        dp_tcp(frame) ? &dp_tcp(frame)->ports : (const void *)dp_gue_udp(frame);
    struct dp_tuple answer;
    if (ports)
        answer = dp_tuple_of(frame, *ports);
    else if (!dp_quoted_tuple(frame, &own, &answer))
        return false;
    *probe = dp_reversed(&answer);
    return true;
}

static bool is_answer(struct dp_worker *worker, struct dp_service *service,
                      const struct dp_frame *frame, const struct dp_tuple *probe) {
    const struct dp_probing *probing = &service->probing;
    struct dp_server *server = server_at(service, probe->ports.source);
    bool is_udp = probing->kind == DP_UDP_CHECK;
    if (!server || be16toh(probe->ports.destination) != probing->port ||
        is_udp != (probe->protocol == DP_PROTOCOL_UDP))
        return false;
    if (!is_udp)
        return dp_tcp(frame) && take_segment(worker, service, server, frame);
    union dp_address source = dp_source(frame);
    if (dp_same(&source, (const void *)service->vip)) /* and not from a router on the way */
        dp_probe_ended(worker, service, server, judge_datagram(probing, frame));
    return true;
}

void dp_take_answer(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    struct dp_tuple probe;
    const struct dp_vip *vip =
        find_probe(frame, &probe) ? dp_find_vip(worker, &probe.destination) : NULL;
    for (size_t i = 0; vip && i < vip->service_count; i++) {
        if (is_answer(worker, &vip->services[i], frame, &probe)) {
            dp_consume(worker, frame);
            return;
        }
    }
    dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "closed_port");
}
DP_BEHAVIOUR(dp_balance_answer, dp_take_answer)
