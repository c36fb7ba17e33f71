#include "core/parse.h"

static void note_routing(struct dp_frame *frame, size_t offset) {
    const struct dp_srh *known = dp_routing(frame), *found = (void *)(frame->data + offset);
    if (!known || (found->segments_left && !known->segments_left))
        frame->routing = (uint16_t)offset;
    else if (found->segments_left)
        frame->flags |= DP_MANY_ROUTES;
}

size_t dp_header_size(uint8_t protocol, const struct dp_extension *header) {
    return protocol == DP_PROTOCOL_FRAGMENT         ? sizeof(struct dp_fragment)
           : protocol == DP_PROTOCOL_AUTHENTICATION ? (header->length + 2u) * 4
                                                    : dp_extension_size(header);
}

const char *dp_parse_extensions(struct dp_frame *frame) {
    size_t offset = sizeof(struct dp_ipv6);
    uint8_t protocol = dp_ipv6(frame)->next_header;
    for (int seen = 0; dp_is_extension(protocol) && !(frame->flags & DP_LATE_FRAGMENT); seen++) {
        if (seen == DP_MAX_EXTENSIONS)
            return "too_many_extension_headers";
        if (protocol == DP_PROTOCOL_HOP_BY_HOP && seen)
            return "misplaced_hop_by_hop";
        const struct dp_extension *header = (void *)(frame->data + offset);
        size_t size = sizeof(struct dp_fragment); /* no extension header is shorter */
        if (offset + size > frame->length)
            return "truncated";
        if (protocol == DP_PROTOCOL_FRAGMENT) {
            uint16_t field = be16toh(((const struct dp_fragment *)header)->offset_more);
            if (field & DP_IPV6_FRAGMENT_OFFSET)
                frame->flags |= DP_FRAGMENT | DP_LATE_FRAGMENT;
            else if (field & DP_IPV6_MORE_FRAGMENTS)
                frame->flags |= DP_FRAGMENT;
        } else {
            size = dp_header_size(protocol, header);
            if (offset + size > frame->length)
                return "truncated";
            if (protocol == DP_PROTOCOL_ROUTING)
                note_routing(frame, offset);
        }
        protocol = header->next_header;
        offset += size;
    }
    frame->transport = (uint16_t)offset;
    frame->protocol = protocol;
    return NULL;
}

const char *dp_reparse(struct dp_frame *frame) {
    frame->flags &= ~DP_PARSED_FLAGS;
    frame->routing = 0;
    bool ipv4 = frame->length && frame->data[0] >> 4 == 4;
    frame->ethertype = ipv4 ? DP_ETHERTYPE_IPV4 : DP_ETHERTYPE_IPV6;
    return ipv4 ? dp_parse_ipv4(frame) : dp_parse_ipv6(frame);
}

bool dp_parse_quote(struct dp_frame *quote, uint8_t *start, size_t length) {
    *quote = (struct dp_frame){.data = start, .length = (uint32_t)length};
    if (length >= sizeof(struct dp_ipv6) && start[0] >> 4 == 6) {
        quote->ethertype = DP_ETHERTYPE_IPV6;
        return !dp_parse_extensions(quote);
    }
    const struct dp_ipv4 *ip = dp_ipv4(quote);
    if (length < sizeof *ip || start[0] >> 4 != 4 || dp_ipv4_size(ip) < sizeof *ip ||
        dp_ipv4_size(ip) > length)
        return false;
    quote->ethertype = DP_ETHERTYPE_IPV4;
    dp_describe_ipv4(quote);
    return true;
}

bool dp_parse_ip_frame(struct dp_frame *frame) {
    uint16_t vlan;
    return !dp_parse_link(frame, &vlan) && dp_is_ip(frame) && !dp_reparse(frame);
}

size_t dp_link_to(const struct dp_frame *frame, size_t offset) {
    size_t link = offsetof(struct dp_ipv6, next_header);
    for (size_t at = sizeof(struct dp_ipv6), size; at < offset; link = at, at += size)
        size = dp_header_size(frame->data[link], (const void *)(frame->data + at));
    return link;
}

struct dp_srh *dp_first_srh(const struct dp_frame *frame) {
    size_t offset = dp_insertion_point(frame);
    struct dp_srh *srh = (void *)(frame->data + offset);
    bool found = frame->data[dp_link_to(frame, offset)] == DP_PROTOCOL_ROUTING &&
                 srh->type == DP_ROUTING_SRH && dp_srh_is_sound(srh);
    return found ? srh : NULL;
}

size_t dp_remove_extension(struct dp_frame *frame, size_t offset) {
    struct dp_ipv6 *ip = dp_ipv6(frame);
    const struct dp_extension *header = (void *)(frame->data + offset);
    size_t size = dp_extension_size(header);
    frame->data[dp_link_to(frame, offset)] = header->next_header;
    ip->payload_length = htobe16((uint16_t)(be16toh(ip->payload_length) - size));
    memmove(frame->data + size, frame->data, offset);
    dp_pull(frame, size);
    frame->flags &= ~DP_PARSED_FLAGS;
    frame->routing = 0;
    dp_parse_extensions(frame);
    return size;
}
