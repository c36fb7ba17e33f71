#include "balance/segment.h"

uint32_t dp_tcp_length(const struct dp_frame *frame) {
    uint32_t headers = frame->transport + dp_tcp_size(dp_tcp(frame));
    return frame->length > headers ? frame->length - headers : 0;
}

struct dp_timestamps *dp_find_timestamps(const struct dp_frame *frame) {
    struct dp_tcp *tcp = dp_tcp(frame);
    size_t size = dp_tcp_size(tcp);
    uint8_t *header = dp_transport(frame, size);
    for (size_t at = sizeof *tcp; header && at + sizeof(struct dp_timestamps) <= size;) {
        struct dp_timestamps *option = (void *)(header + at);
        if (option->kind == DP_OPTION_TIMESTAMPS && option->length == sizeof *option)
            return option;
        if (option->kind == DP_OPTION_END ||
            (option->kind != DP_OPTION_NOTHING && option->length < 2))
            break;
        at += option->kind == DP_OPTION_NOTHING ? 1 : option->length;
    }
    return NULL;
}

/* RFC 1624. An unfinished checksum covers only the pseudo-header so far. */
void dp_tcp_rewrite(struct dp_frame *frame, void *field, uint32_t value) {
    struct dp_tcp *tcp = dp_tcp(frame);
    uint32_t old, new = htobe32(value);
    memcpy(&old, field, sizeof old);
    memcpy(field, &new, sizeof new);
    if (frame->flags & DP_PARTIAL)
        return;
    uint16_t change = dp_fold((uint64_t)~old + new);
    if (((uint8_t *)field - (uint8_t *)tcp) % 2)
        change = __builtin_bswap16(change);
    tcp->checksum = (uint16_t)~dp_fold((uint64_t)(uint16_t)~tcp->checksum + change);
}

bool dp_is_icmp_error(const struct dp_frame *frame) {
    enum { UNREACHABLE = 3, TIME_EXCEEDED = 11, PARAMETER_PROBLEM = 12 };
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    if (icmp && dp_is_ipv6(frame))
        return frame->protocol == DP_PROTOCOL_ICMPV6 && icmp->type < DP_ICMPV6_ECHO;
    return icmp && frame->protocol == DP_PROTOCOL_ICMP &&
           (icmp->type == UNREACHABLE || icmp->type == TIME_EXCEEDED ||
            icmp->type == PARAMETER_PROBLEM);
}

bool dp_quoted_tuple(const struct dp_frame *frame, const union dp_address *vip,
                     struct dp_tuple *tuple) {
    struct dp_frame quote;
    if (!dp_is_icmp_error(frame) || !dp_parse_error(frame, &quote) ||
        quote.ethertype != frame->ethertype)
        return false;
    const struct dp_ports *ports = dp_transport(&quote, sizeof *ports);
    if (!ports)
        return false;
    struct dp_tuple quoted = dp_tuple_of(&quote, *ports);
    *tuple = dp_reversed(&quoted);
    return dp_same(&quoted.source, vip);
}

struct dp_frame *dp_make_segment(struct dp_worker *worker, const struct dp_frame *cause,
                                 const struct dp_tuple *tuple, const struct dp_segment *segment) {
    size_t header = sizeof(struct dp_tcp) + segment->options_size;
    size_t size = header + segment->payload_size;
    struct dp_frame *frame = dp_make_ours(worker, cause, size);
    if (!frame)
        return NULL;
    struct dp_tcp *tcp = (void *)frame->data;
    *tcp = (struct dp_tcp){.ports = tuple->ports,
                           .sequence = htobe32(segment->sequence),
                           .acknowledgement = htobe32(segment->acknowledgement),
                           .offset = (uint8_t)(header / 4 << 4),
                           .flags = segment->flags,
                           .window = segment->flags & DP_RST ? 0 : UINT16_MAX};
    if (segment->options_size)
        memcpy(tcp + 1, segment->options, segment->options_size);
    if (segment->payload_size)
        memcpy(frame->data + header, segment->payload, segment->payload_size);
    dp_ip_wrap(worker, frame, &tuple->source, &tuple->destination, DP_PROTOCOL_TCP, DP_HOP_LIMIT,
               0);
    tcp->checksum = dp_checksum(tcp, size, dp_pseudo_sum(frame));
    return frame;
}

struct dp_frame *dp_make_datagram(struct dp_worker *worker, const struct dp_tuple *tuple,
                                  const void *payload, size_t size) {
    struct dp_frame *frame = dp_make_ours(worker, NULL, sizeof(struct dp_udp) + size);
    if (!frame)
        return NULL;
    struct dp_udp *udp = (void *)frame->data;
    *udp = (struct dp_udp){tuple->ports, .length = htobe16((uint16_t)frame->length)};
    memcpy(udp + 1, payload, size);
    dp_ip_wrap(worker, frame, &tuple->source, &tuple->destination, DP_PROTOCOL_UDP, DP_HOP_LIMIT,
               0);
    udp->checksum = dp_udp_checksum(udp, sizeof *udp + size, dp_pseudo_sum(frame));
    return frame;
}

/* RFC 9293 section 3.10.7.1. */
void dp_reset(struct dp_worker *worker, const struct dp_frame *packet,
              const struct dp_tuple *tuple) {
    const struct dp_tcp *tcp = dp_tcp(packet);
    if (!tcp || tcp->flags & DP_RST || packet->port == DP_NO_PORT || packet->flags & DP_TO_GROUP ||
        !dp_is_unicast(&tuple->source) || dp_is_mapped(&tuple->source) != dp_is_ipv4(packet))
        return;
    struct dp_segment reset = {.flags = DP_RST, .sequence = be32toh(tcp->acknowledgement)};
    if (!(tcp->flags & DP_ACK))
        reset = (struct dp_segment){.flags = DP_RST | DP_ACK,
                                    .acknowledgement =
                                        be32toh(tcp->sequence) + dp_tcp_length(packet) +
                                        !!(tcp->flags & DP_SYN) + !!(tcp->flags & DP_FIN)};
    struct dp_tuple back = dp_reversed(tuple);
    struct dp_frame *frame = dp_make_segment(worker, packet, &back, &reset);
    if (frame) {
        DP_TRACE(worker, frame, "reset to the sender");
        dp_answer(worker, frame);
    }
}
