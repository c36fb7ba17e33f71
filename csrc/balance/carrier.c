#include "balance/message.h"
#include "core/offload.h"

size_t dp_write_outer(uint8_t *header, const struct dp_carrier *carrier, const char source[16],
                      const char destination[16]) {
    const union dp_address *from = (const void *)source, *to = (const void *)destination;
    bool ipv6 = !dp_is_mapped(to), udp = carrier->encap == DP_ENCAP_GUE;
    if (ipv6) {
        *(struct dp_ipv6 *)header = (struct dp_ipv6){.version_class_label = htobe32(6u << 28),
                                                     .hop_limit = DP_HOP_LIMIT,
                                                     .source = *from,
                                                     .destination = *to};
    } else {
        struct dp_ipv4 *ip = (void *)header;
        *ip = (struct dp_ipv4){.version_length = 0x45,
                               .ttl = DP_HOP_LIMIT,
                               .source = from->quads[3],
                               .destination = to->quads[3]};
        ip->checksum = dp_fold(dp_sum(ip, sizeof *ip, 0));
    }
    if (udp)
        *(struct dp_udp *)(header + dp_outer_size(ipv6, false)) =
            (struct dp_udp){.ports.destination = htobe16(carrier->port)};
    return dp_outer_size(ipv6, udp);
}

bool dp_is_peer(const struct dp_carrier *carrier, const union dp_address *address) {
    for (size_t i = 0; i < carrier->peer_count; i++)
        if (dp_in_prefix(address, carrier->peers[i].prefix, carrier->peers[i].length))
            return true;
    return !carrier->peer_count;
}

bool dp_find_carried(const struct dp_frame *outer, struct dp_frame *inner) {
    size_t at = outer->transport;
    if (outer->flags & DP_FRAGMENT)
        return false;
    if (outer->protocol == DP_PROTOCOL_UDP) {
        at += sizeof(struct dp_udp);
        const struct dp_gue *gue = (const void *)(outer->data + at);
        if (at + sizeof *gue + sizeof(struct dp_srh) > outer->length)
            return false;
        if (!gue->variant_length && (gue->protocol != DP_PROTOCOL_ROUTING || gue->flags))
            return false;
        at += gue->variant_length ? 0 : sizeof *gue + dp_extension_size(gue + 1);
    } else if (outer->protocol != DP_PROTOCOL_IPV4 && outer->protocol != DP_PROTOCOL_IPV6) {
        return false;
    }
    return at < outer->length && dp_parse_quote(inner, outer->data + at, outer->length - at);
}

static uint32_t hash_of(const struct dp_frame *packet) {
    const struct dp_ports *ports = dp_transport(packet, sizeof *ports);
    bool has_ports = ports && !(packet->flags & DP_FRAGMENT) &&
                     (packet->protocol == DP_PROTOCOL_TCP || packet->protocol == DP_PROTOCOL_UDP);
    return dp_carried_hash(dp_source(packet).quads[3], has_ports ? *ports : (struct dp_ports){0});
}

/* A segment with its checksum sums to the complement of its pseudo-header, so its payload need not
 * be read. That also holds for a checksum that is yet to be finished. */
static uint64_t sum_of(struct dp_frame *packet) {
    const struct dp_udp *udp = dp_transport(packet, sizeof *udp);
    bool has_checksum = udp && !(packet->flags & DP_FRAGMENT) &&
                        (packet->protocol == DP_PROTOCOL_TCP ||
                         (packet->protocol == DP_PROTOCOL_UDP && udp->checksum &&
                          be16toh(udp->length) == packet->length - packet->transport));
    if (has_checksum || packet->flags & DP_GSO)
        return dp_sum(packet->data, packet->transport, (uint16_t)~dp_fold(dp_pseudo_sum(packet)));
    dp_finish_checksum(packet);
    return dp_sum(packet->data, packet->length, 0);
}

void dp_wrap(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    const struct dp_tunnel *tunnel = argument;
    const size_t size = tunnel->size;
    if (!dp_count_hop(worker, frame) || !dp_make_way(worker, frame, size, dp_wrap, tunnel))
        return;
    const bool ipv6 = tunnel->header[0] >> 4 == 6, udp = size > dp_outer_size(ipv6, false);
    const bool has_message = size > dp_outer_size(ipv6, true);
    const bool may_fragment = !has_message && dp_is_ipv4(frame) &&
                              !(dp_ipv4(frame)->fragment & htobe16(DP_DONT_FRAGMENT));
    const uint8_t class = dp_traffic_class(frame);
    const uint32_t hash = hash_of(frame);
    const uint64_t sum = ipv6 && udp ? sum_of(frame) : 0;

    frame->protocol = udp                 ? DP_PROTOCOL_UDP
                      : dp_is_ipv6(frame) ? DP_PROTOCOL_IPV6
                                          : DP_PROTOCOL_IPV4;
    frame->ethertype = ipv6 ? DP_ETHERTYPE_IPV6 : DP_ETHERTYPE_IPV4;
    frame->flags &= ~DP_PARSED_FLAGS;
    frame->routing = 0;
    frame->transport = (uint16_t)dp_outer_size(ipv6, false);
    frame->outer += (uint16_t)size;
    memcpy(dp_push(frame, size), tunnel->header, size);
    const uint16_t payload = htobe16((uint16_t)(frame->length - frame->transport));
    if (ipv6) {
        dp_finish_outer_ipv6(dp_ipv6(frame), payload, class, frame->protocol, hash);
    } else {
        dp_write_outer_ipv4(worker, dp_ipv4(frame), (const void *)tunnel->header, frame->length,
                            class, frame->protocol, may_fragment);
    }
    if (udp) {
        struct dp_udp *header = (void *)(frame->data + frame->transport);
        header->ports.source = dp_entropy_port(hash);
        header->length = payload;
        if (ipv6)
            header->checksum =
                dp_udp_checksum(header, size - frame->transport, sum + dp_pseudo_sum(frame));
    }
    if (dp_unlikely(frame->flags & DP_TRACED)) {
        union dp_address next = dp_destination(frame);
        DP_TRACE(worker, frame, "encapsulated in %s: %zu bytes of headers, next %s",
                 udp ? "UDP" : "IP", size, DP_ADDRESS_TEXT(&next));
    }
    dp_apply_now(worker, frame, tunnel->onward);
}
