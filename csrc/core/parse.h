/* The one parser. A function that returns text gives NULL, or the reason to drop the frame. */
#pragma once
#include "core/checksum.h"

enum { DP_MAX_EXTENSIONS = 8, DP_PARSED_FLAGS = DP_FRAGMENT | DP_LATE_FRAGMENT | DP_MANY_ROUTES };

/* Walks the extension headers, reading nothing past frame->length. */
const char *dp_parse_extensions(struct dp_frame *frame);

/* Of an extension header of any kind. */
size_t dp_header_size(uint8_t protocol, const struct dp_extension *header);

/* Parses afresh a frame whose IP version only its first byte tells. */
const char *dp_reparse(struct dp_frame *frame);

/* Takes the Ethernet header off, and parses the IP packet behind it. False if there is none. */
bool dp_parse_ip_frame(struct dp_frame *frame);

/* The offset of the Next Header field that names the header at `offset`, in a parsed IPv6 frame. */
size_t dp_link_to(const struct dp_frame *frame, size_t offset);

/* Takes the extension header at `offset` out of a parsed IPv6 frame, and returns its size. */
size_t dp_remove_extension(struct dp_frame *frame, size_t offset);

/* The sound SRH at dp_insertion_point, spent or not; or NULL. */
struct dp_srh *dp_first_srh(const struct dp_frame *frame);

/* Describes the start of an IP packet that an ICMP error quotes. False if its headers are cut. */
bool dp_parse_quote(struct dp_frame *quote, uint8_t *start, size_t length);

/* The same for what follows the ICMP header of `error`. */
DP_INLINE bool dp_parse_error(const struct dp_frame *error, struct dp_frame *quote) {
    struct dp_icmp *icmp = dp_transport(error, sizeof *icmp);
    return icmp && dp_parse_quote(quote, (uint8_t *)(icmp + 1),
                                  error->length - error->transport - sizeof *icmp);
}

/* Where an SRH goes in: behind a Hop-by-Hop header, which stays first (RFC 8200 section 4.1). */
DP_INLINE size_t dp_insertion_point(const struct dp_frame *frame) {
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    return sizeof *ip + (ip->next_header == DP_PROTOCOL_HOP_BY_HOP ? dp_extension_size(ip + 1) : 0);
}

/* Whether a parsed packet is MLD's or IGMP's. */
DP_INLINE bool dp_is_about_groups(const struct dp_frame *frame) {
    enum { MLD_QUERY = 130, MLD_DONE = 132, MLD_REPORT = 143 };
    if (!dp_is_ipv6(frame))
        return frame->protocol == DP_PROTOCOL_IGMP;
    const uint8_t *type = frame->protocol == DP_PROTOCOL_ICMPV6 ? dp_transport(frame, 1) : NULL;
    return type && ((*type >= MLD_QUERY && *type <= MLD_DONE) || *type == MLD_REPORT);
}

DP_INLINE bool dp_is_extension(uint8_t protocol) {
    const uint64_t extensions = 1ull << DP_PROTOCOL_HOP_BY_HOP | 1ull << DP_PROTOCOL_ROUTING |
                                1ull << DP_PROTOCOL_FRAGMENT | 1ull << DP_PROTOCOL_AUTHENTICATION |
                                1ull << DP_PROTOCOL_OPTIONS;
    return protocol < 64 && extensions >> protocol & 1;
}

DP_INLINE const char *dp_parse_ipv6(struct dp_frame *frame) {
    const struct dp_ipv6 *ip = dp_ipv6(frame);
    if (dp_unlikely(frame->length < sizeof *ip))
        return "truncated";
    if (dp_unlikely(frame->data[0] >> 4 != 6))
        return "bad_ip_version";
    uint32_t length = sizeof *ip + be16toh(ip->payload_length);
    if (dp_unlikely(length > frame->length))
        return "truncated";
    frame->length = length;
    frame->transport = sizeof *ip;
    frame->protocol = ip->next_header;
    return dp_is_extension(frame->protocol) ? dp_parse_extensions(frame) : NULL;
}

DP_INLINE void dp_describe_ipv4(struct dp_frame *frame) {
    const struct dp_ipv4 *ip = dp_ipv4(frame);
    uint16_t fragment = be16toh(ip->fragment);
    frame->transport = (uint16_t)dp_ipv4_size(ip);
    frame->protocol = ip->protocol;
    if (dp_unlikely(fragment & (DP_MORE_FRAGMENTS | DP_FRAGMENT_OFFSET)))
        frame->flags |= DP_FRAGMENT | (fragment & DP_FRAGMENT_OFFSET ? DP_LATE_FRAGMENT : 0);
}

DP_INLINE const char *dp_parse_ipv4(struct dp_frame *frame) {
    const struct dp_ipv4 *ip = dp_ipv4(frame);
    if (dp_unlikely(frame->length < sizeof *ip))
        return "truncated";
    if (dp_unlikely(ip->version_length >> 4 != 4))
        return "bad_ip_version";
    size_t size = dp_ipv4_size(ip), length = be16toh(ip->total_length);
    if (dp_unlikely(size < sizeof *ip || size > length))
        return "bad_ipv4_header";
    if (dp_unlikely(length > frame->length))
        return "truncated";
    if (dp_unlikely(size == sizeof *ip ? dp_checksum(ip, sizeof *ip, 0) : dp_checksum(ip, size, 0)))
        return "bad_checksum";
    frame->length = (uint32_t)length;
    dp_describe_ipv4(frame);
    return NULL;
}

/* Takes the Ethernet header and one VLAN tag off. `vlan` is 0 for an untagged frame. */
DP_INLINE const char *dp_parse_link(struct dp_frame *frame, uint16_t *vlan) {
    const struct dp_ethernet *ethernet = (void *)frame->data;
    uint8_t size = sizeof *ethernet;
    if (dp_unlikely(frame->length < size))
        return "truncated";
    uint16_t type = be16toh(ethernet->type);
    *vlan = 0;
    if (dp_unlikely(type == DP_ETHERTYPE_VLAN)) {
        const struct dp_vlan *tag = (const void *)(ethernet + 1);
        size += sizeof *tag;
        if (frame->length < size)
            return "truncated";
        *vlan = be16toh(tag->control) & DP_VLAN_ID;
        type = be16toh(tag->type);
    }
    frame->ethertype = type;
    frame->link_length = size;
    dp_pull(frame, size);
    return NULL;
}
