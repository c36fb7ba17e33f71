/* ICMP errors: RFC 4443 for IPv6, RFC 792 and RFC 1812 section 4.3 for IPv4. */
#include "core/parse.h"
#include "core/plugin.h"

enum { IPV6_ERROR_SIZE = 1280, IPV4_ERROR_SIZE = 576, INTERNETWORK_CONTROL = 0xc0 };

/* Type 0 stands for an error that the family lacks. */
static const struct {
    const char *name;
    struct kind {
        uint8_t type, code;
    } ipv6, ipv4;
} errors[] = {
    [DP_NO_ERROR] = {"", {0, 0}, {0, 0}},
    [DP_NO_ROUTE] = {"no route", {1, 0}, {3, 0}},
    [DP_PROHIBITED] = {"prohibited", {1, 1}, {3, 13}},
    [DP_BEYOND_SCOPE] = {"beyond scope", {1, 2}, {0, 0}},
    [DP_HOST_UNREACHABLE] = {"host unreachable", {1, 3}, {3, 1}},
    [DP_PORT_UNREACHABLE] = {"port unreachable", {1, 4}, {3, 3}},
    [DP_TOO_BIG] = {"packet too big", {2, 0}, {3, 4}},
    [DP_TIME_EXCEEDED] = {"time exceeded", {3, 0}, {11, 0}},
    [DP_BAD_FIELD] = {"bad header field", {4, 0}, {0, 0}},
    [DP_BAD_NEXT_HEADER] = {"unknown protocol", {4, 1}, {3, 2}},
    [DP_BAD_UPPER_LAYER] = {"bad upper-layer header", {4, 4}, {0, 0}},
    [DP_BAD_OPTION] = {"unknown option", {4, 2}, {0, 0}},
};

struct dp_frame *dp_make_ours(struct dp_worker *worker, const struct dp_frame *cause,
                              size_t length) {
    struct dp_frame *frame = dp_make(worker, length);
    if (!frame)
        return NULL;
    frame->flags = DP_OURS | DP_HOP_COUNTED;
    if (cause) {
        frame->flags |= cause->flags & DP_TRACED;
        frame->trace = cause->trace;
        frame->port = cause->port;
        frame->table = cause->table;
        frame->steps = cause->steps;
    }
    return frame;
}

void dp_ip_wrap(struct dp_worker *worker, struct dp_frame *frame, const union dp_address *source,
                const union dp_address *destination, uint8_t protocol, uint8_t hop_limit,
                uint8_t tos) {
    uint16_t size = (uint16_t)frame->length;
    if (dp_is_mapped(destination)) {
        struct dp_ipv4 *ip = dp_push(frame, sizeof *ip);
        *ip = (struct dp_ipv4){.version_length = 0x45,
                               .tos = tos,
                               .total_length = htobe16((uint16_t)frame->length),
                               .id = htobe16(worker->ipv4_id++),
                               .ttl = hop_limit,
                               .protocol = protocol,
                               .source = source->quads[3],
                               .destination = destination->quads[3]};
        dp_ipv4_seal(ip);
    } else {
        struct dp_ipv6 *ip = dp_push(frame, sizeof *ip);
        *ip = (struct dp_ipv6){.version_class_label = htobe32(6u << 28),
                               .payload_length = htobe16(size),
                               .next_header = protocol,
                               .hop_limit = hop_limit,
                               .source = *source,
                               .destination = *destination};
    }
    dp_reparse(frame);
}

void dp_icmp_wrap(struct dp_worker *worker, struct dp_frame *message,
                  const union dp_address *source, const union dp_address *destination,
                  uint8_t hop_limit) {
    struct dp_icmp *icmp = (void *)message->data;
    size_t size = message->length;
    dp_ip_wrap(worker, message, source, destination,
               dp_is_mapped(destination) ? DP_PROTOCOL_ICMP : DP_PROTOCOL_ICMPV6, hop_limit,
               icmp->type == DP_ICMP_ECHO_REPLY ? 0 : INTERNETWORK_CONTROL);
    icmp->checksum = 0;
    icmp->checksum = dp_checksum(icmp, size, dp_is_ipv6(message) ? dp_pseudo_sum(message) : 0);
}

void dp_answer(struct dp_worker *worker, struct dp_frame *frame) {
    struct dp_port *port = &worker->ports[frame->port];
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    /* A forged source must not make us carry an outsider's bytes to a SID. */
    if (port->external && dp_is_ipv6(frame) && dp_reaches_inside(worker, frame))
        dp_drop(worker, frame, "domain_edge");
    else if (dp_is_link_local(&destination) ||
             (dp_is_link_local(&source) && dp_is_on_link(port, &destination)))
        dp_send_to_address(worker, frame, port, &destination);
    else
        dp_route(worker, frame);
}

/* Takes out the SRH that was inserted last. */
static bool remove_inserted(struct dp_frame *frame) {
    const struct dp_srh *srh = dp_is_ipv6(frame) ? dp_first_srh(frame) : NULL;
    if (!srh || dp_extension_size(srh) > frame->inserted)
        return false;
    dp_ipv6(frame)->destination = srh->segments[0];
    frame->inserted -= (uint16_t)dp_remove_extension(frame, dp_insertion_point(frame));
    return true;
}

/* A sender only accepts an error that quotes the packet as it sent it. */
static bool restore(struct dp_frame *frame) {
    if (frame->outer > frame->length)
        return false;
    dp_pull(frame, frame->outer);
    if (frame->flags & DP_BRIDGED) {
        uint16_t type = be16toh(((const struct dp_ethernet *)frame->data - 1)->type);
        return (type == DP_ETHERTYPE_IPV4 || type == DP_ETHERTYPE_IPV6) && !dp_reparse(frame);
    }
    if (dp_reparse(frame))
        return false;
    while (frame->inserted)
        if (!remove_inserted(frame))
            return false;
    if (frame->flags & DP_HOP_COUNTED && dp_is_ipv6(frame)) {
        dp_ipv6(frame)->hop_limit++;
    } else if (frame->flags & DP_HOP_COUNTED) {
        dp_ipv4(frame)->ttl++;
        dp_ipv4_seal(dp_ipv4(frame));
    }
    return true;
}

static bool is_error(const struct dp_frame *frame) {
    enum { TIMESTAMP = 13, ADDRESS_MASK_REPLY = 18 }; /* those between are queries too */
    if (frame->protocol != (dp_is_ipv6(frame) ? DP_PROTOCOL_ICMPV6 : DP_PROTOCOL_ICMP))
        return false;
    const uint8_t *type = dp_transport(frame, 1);
    if (!type)
        return !(frame->flags & DP_LATE_FRAGMENT);
    if (dp_is_ipv6(frame))
        return *type < DP_ICMPV6_ECHO || *type == DP_ICMPV6_REDIRECT;
    return *type != DP_ICMP_ECHO && *type != DP_ICMP_ECHO_REPLY &&
           (*type < TIMESTAMP || *type > ADDRESS_MASK_REPLY);
}

/* RFC 4443 section 2.4 (e), and RFC 1812 section 4.3.2.7. */
static bool deserves_error(const struct dp_frame *frame, enum dp_error error) {
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    bool to_many = frame->flags & DP_TO_GROUP || !dp_is_unicast(&destination);
    return dp_is_unicast(&source) && dp_is_mapped(&source) == dp_is_ipv4(frame) &&
           !is_error(frame) &&
           (!to_many || error == DP_BAD_OPTION || (error == DP_TOO_BIG && dp_is_ipv6(frame))) &&
           (!(frame->flags & DP_REPLICA) || error == DP_TOO_BIG) &&
           !(dp_is_ipv4(frame) && frame->flags & DP_LATE_FRAGMENT);
}

/* A token bucket, kept as the time at which it will be full again. */
static bool within_rate(struct dp_worker *worker, enum dp_error error) {
    const struct dp_tables *tables = worker->tables;
    uint64_t *due = &worker->errors_due[error == DP_TOO_BIG];
    uint64_t next = (*due > worker->now ? *due : worker->now) + tables->error_gap;
    if (next - worker->now > tables->error_gap * tables->error_burst) {
        worker->errors_limited++;
        return false;
    }
    *due = next;
    return true;
}

static struct dp_frame *make_error(struct dp_worker *worker, const struct dp_frame *frame,
                                   enum dp_error error, uint32_t value) {
    bool ipv6 = dp_is_ipv6(frame);
    struct kind kind = ipv6 ? errors[error].ipv6 : errors[error].ipv4;
    if (!kind.type || !deserves_error(frame, error) || !within_rate(worker, error))
        return NULL;
    union dp_address sender = dp_source(frame), receiver = dp_destination(frame);
    /* On a bridged link the router has no address, so it speaks for the receiver. */
    const union dp_address *own =
        frame->flags & DP_BRIDGED && dp_is_unicast(&receiver)
            ? &receiver
            : dp_address_for(worker, &worker->ports[frame->port], frame->table, &sender);
    size_t room =
        ipv6 ? IPV6_ERROR_SIZE - sizeof(struct dp_ipv6) : IPV4_ERROR_SIZE - sizeof(struct dp_ipv4);
    room -= sizeof(struct dp_icmp);
    size_t quoted = frame->length < room ? frame->length : room;
    struct dp_frame *message =
        own ? dp_make_ours(worker, frame, sizeof(struct dp_icmp) + quoted) : NULL;
    if (!message)
        return NULL;
    struct dp_icmp *icmp = (void *)message->data;
    *icmp = (struct dp_icmp){.type = kind.type, .code = kind.code};
    icmp->value = ipv6 || error == DP_TOO_BIG ? htobe32(value) : 0;
    memcpy(icmp + 1, frame->data, quoted);
    dp_icmp_wrap(worker, message, own, &sender, DP_HOP_LIMIT);
    return message;
}

/* No route need lead to the sender of a bridged frame, but its Ethernet header does. */
static void answer_bridged(struct dp_worker *worker, struct dp_frame *message,
                           const struct dp_frame *cause) {
    struct dp_port *port = &worker->ports[cause->port];
    const struct dp_ethernet *old = (void *)(cause->data - cause->link_length);
    struct dp_ethernet *new = memcpy(dp_push(message, cause->link_length), old, cause->link_length);
    memcpy(new->destination, old->source, sizeof new->destination);
    memcpy(new->source, old->destination[0] & 1 ? port->mac : old->destination, sizeof new->source);
    if (port->vlan)
        dp_tag(message, DP_ETHERTYPE_VLAN, port->vlan);
    dp_transmit(worker, message, port);
}

void dp_report(struct dp_worker *worker, const struct dp_frame *packet, enum dp_error error,
               uint32_t value) {
    struct dp_frame *message = make_error(worker, packet, error, value);
    if (!message)
        return;
    if (error == DP_TOO_BIG)
        DP_TRACE(worker, message, "ICMP to the sender: packet too big, MTU %u", value);
    else
        DP_TRACE(worker, message, "ICMP to the sender: %s", errors[error].name);
    if (packet->flags & DP_BRIDGED)
        answer_bridged(worker, message, packet);
    else
        dp_answer(worker, message);
}

void dp_reject(struct dp_worker *worker, struct dp_frame *frame, enum dp_error error,
               uint32_t value, const char *reason) {
    if (error && error != DP_TOO_BIG && dp_is_ip(frame) && dp_is_for_host(worker, frame))
        error = DP_NO_ERROR, reason = "for_host";
    DP_TRACE(worker, frame, "dropped: %s", reason);
    if (error && !(frame->flags & DP_OURS) && frame->port != DP_NO_PORT && dp_is_ip(frame) &&
        restore(frame)) {
        dp_recall_original(worker, frame);
        dp_report(worker, frame, error, value);
    }
    frame->flags &= ~DP_TRACED;
    dp_drop(worker, frame, reason);
}
