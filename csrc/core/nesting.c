/* Linux says where a merged frame's innermost transport header is, but not which tunnels lead
 * there, and VXLAN, Geneve and GUE may use any UDP port. So a tunnel's own header is not parsed:
 * the next packet begins at the first IP header whose length reaches exactly to the frame's end. */
#include "core/nesting.h"

/* Geneve with all its options, and an Ethernet header with tags. */
enum { LONGEST_TUNNEL_HEADER = 320 };

static bool is_tunnel(uint8_t protocol) {
    return protocol == DP_PROTOCOL_UDP || protocol == DP_PROTOCOL_GRE ||
           protocol == DP_PROTOCOL_ETHERNET || protocol == DP_PROTOCOL_MPLS;
}

static bool is_ip_in_ip(uint8_t protocol) {
    return protocol == DP_PROTOCOL_IPV4 || protocol == DP_PROTOCOL_IPV6;
}

/* BIG TCP writes 0 for a length that does not fit. */
static bool states_length(const uint8_t *start, size_t length) {
    const struct dp_ipv6 *ipv6 = (const void *)start;
    const struct dp_ipv4 *ipv4 = (const void *)start;
    if (length < sizeof *ipv4)
        return false;
    bool is_ipv6 = start[0] >> 4 == 6;
    size_t stated = be16toh(is_ipv6 ? ipv6->payload_length : ipv4->total_length);
    return stated ? stated + (is_ipv6 ? sizeof *ipv6 : 0) == length : length > UINT16_MAX;
}

static bool describe(struct dp_frame *layer, uint8_t *start, size_t length) {
    if (!states_length(start, length) || !dp_parse_quote(layer, start, length) ||
        layer->flags & DP_FRAGMENT ||
        (dp_is_ipv4(layer) && dp_checksum(start, layer->transport, 0)))
        return false;
    uint8_t protocol = layer->protocol;
    return protocol == DP_PROTOCOL_TCP || is_ip_in_ip(protocol) || is_tunnel(protocol);
}

static bool find_packet(struct dp_frame *layer, uint8_t *start, size_t length, size_t most_before) {
    for (size_t at = 0; at <= most_before && at < length; at += 2)
        if (describe(layer, start + at, length - at))
            return true;
    return false;
}

bool dp_find_nesting(struct dp_nesting *nesting, const struct dp_frame *frame, uint8_t protocol,
                     size_t tail) {
    uint8_t *next = frame->data, *end = next + frame->length;
    size_t most_before = dp_is_ip(frame) ? 0 : LONGEST_TUNNEL_HEADER;
    for (nesting->count = 0; nesting->count < DP_MAX_NESTING;) {
        struct dp_frame *layer = &nesting->layers[nesting->count];
        if (next > end || !find_packet(layer, next, (size_t)(end - next), most_before))
            return false;
        nesting->count++;
        size_t rest = layer->length - layer->transport;
        if (tail ? rest <= tail : layer->protocol == protocol)
            return layer->protocol == protocol && rest >= tail;
        if (layer->protocol == DP_PROTOCOL_TCP)
            return false;
        next = end - rest + (layer->protocol == DP_PROTOCOL_UDP ? sizeof(struct dp_udp) : 0);
        most_before = is_ip_in_ip(layer->protocol) ? 0 : LONGEST_TUNNEL_HEADER;
    }
    return false;
}
