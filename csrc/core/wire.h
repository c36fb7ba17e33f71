/* Headers as they are on the wire: every field is big-endian, and nothing is aligned. */
#pragma once
#include "core/frame.h"

#include <endian.h>

#ifdef __bpf__ /* clang would read them a byte at a time */
#define DP_WIRE __attribute__((may_alias))
#else
#define DP_WIRE __attribute__((packed, may_alias))
#endif
/* For a header that has a field out of its natural place. */
#define DP_UNALIGNED_WIRE __attribute__((packed, may_alias))

enum dp_ethertype {
    DP_ETHERTYPE_IPV4 = 0x0800,
    DP_ETHERTYPE_ARP = 0x0806,
    DP_ETHERTYPE_VLAN = 0x8100,
    DP_ETHERTYPE_IPV6 = 0x86dd,
};

enum dp_protocol {
    DP_PROTOCOL_HOP_BY_HOP = 0,
    DP_PROTOCOL_ICMP = 1,
    DP_PROTOCOL_IGMP = 2,
    DP_PROTOCOL_IPV4 = 4,
    DP_PROTOCOL_TCP = 6,
    DP_PROTOCOL_UDP = 17,
    DP_PROTOCOL_IPV6 = 41,
    DP_PROTOCOL_ROUTING = 43,
    DP_PROTOCOL_FRAGMENT = 44,
    DP_PROTOCOL_GRE = 47,
    DP_PROTOCOL_AUTHENTICATION = 51,
    DP_PROTOCOL_ICMPV6 = 58,
    DP_PROTOCOL_NONE = 59,
    DP_PROTOCOL_OPTIONS = 60,
    DP_PROTOCOL_MPLS = 137,
    DP_PROTOCOL_ETHERNET = 143,
};

/* Where one type serves both families, an IPv4 address is held as ::ffff:a.b.c.d. */
union DP_WIRE dp_address {
    uint8_t bytes[16];
    uint32_t quads[4];
    uint64_t words[2];
};

struct DP_WIRE dp_ethernet {
    uint8_t destination[6], source[6];
    uint16_t type;
};

struct DP_WIRE dp_vlan {
    uint16_t control, type;
};
enum { DP_VLAN_ID = 0x0fff };

struct DP_WIRE dp_ipv6 {
    uint32_t version_class_label;
    uint16_t payload_length;
    uint8_t next_header, hop_limit;
    union dp_address source, destination;
};
enum { DP_FLOW_LABEL = 0xfffff };

struct DP_WIRE dp_ipv4 {
    uint8_t version_length, tos;
    uint16_t total_length, id, fragment;
    uint8_t ttl, protocol;
    uint16_t checksum;
    uint32_t source, destination;
};
enum { DP_DONT_FRAGMENT = 0x4000, DP_MORE_FRAGMENTS = 0x2000, DP_FRAGMENT_OFFSET = 0x1fff };

struct DP_WIRE dp_extension {
    uint8_t next_header, length;
};

struct DP_WIRE dp_fragment {
    uint8_t next_header, reserved;
    uint16_t offset_more;
    uint32_t id;
};
enum { DP_IPV6_FRAGMENT_OFFSET = 0xfff8, DP_IPV6_MORE_FRAGMENTS = 1 };

/* RFC 8754 section 2. The first four fields are those of any routing header. */
struct DP_WIRE dp_srh {
    uint8_t next_header, length, type, segments_left;
    uint8_t last_entry, flags;
    uint16_t tag;
    union dp_address segments[];
};
enum { DP_ROUTING_SRH = 4 };

struct DP_WIRE dp_ports {
    uint16_t source, destination;
};

struct DP_WIRE dp_udp {
    struct dp_ports ports;
    uint16_t length, checksum;
};

struct DP_WIRE dp_tcp {
    struct dp_ports ports;
    uint32_t sequence, acknowledgement;
    uint8_t offset, flags;
    uint16_t window, checksum, urgent;
};
enum { DP_FIN = 0x01, DP_SYN = 0x02, DP_RST = 0x04, DP_PSH = 0x08, DP_ACK = 0x10, DP_CWR = 0x80 };

/* RFC 2784. The checksum is there only with its flag. */
struct DP_WIRE dp_gre {
    uint16_t flags, type, checksum;
};
enum { DP_GRE_CHECKSUM = 0x8000 };

struct DP_WIRE dp_icmp {
    uint8_t type, code;
    uint16_t checksum;
    uint32_t value;
};

DP_INLINE size_t dp_extension_size(const void *header) {
    return ((size_t)((const struct dp_extension *)header)->length + 1) * 8;
}

DP_INLINE size_t dp_ipv4_size(const struct dp_ipv4 *ip) { return (ip->version_length & 15u) * 4; }

DP_INLINE uint32_t dp_tcp_size(const struct dp_tcp *tcp) { return (tcp->offset >> 4) * 4u; }

/* Whether the segment list lies inside the header, and Segments Left inside the list. */
DP_INLINE bool dp_srh_is_sound(const struct dp_srh *srh) {
    return srh->last_entry < srh->length / 2 && srh->segments_left <= srh->last_entry + 1;
}

/* An address in a register. Compilers pass the union through the stack, which stalls. */
typedef uint8_t dp_bytes16 __attribute__((vector_size(16), aligned(1), may_alias));
DP_INLINE dp_bytes16 dp_load16(const void *from) { return *(const dp_bytes16 *)from; }
DP_INLINE void dp_store16(void *to, dp_bytes16 bytes) { *(dp_bytes16 *)to = bytes; }

DP_INLINE bool dp_same(const union dp_address *a, const union dp_address *b) {
    return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]));
}

/* `length` counts in all 128 bits. */
DP_INLINE bool dp_in_prefix(const union dp_address *address, const uint8_t prefix[16],
                            unsigned length) {
    size_t whole = length / 8, rest = length % 8;
    return !memcmp(prefix, address->bytes, whole) &&
           (!rest || !((prefix[whole] ^ address->bytes[whole]) >> (8 - rest)));
}

DP_INLINE union dp_address dp_mapped(uint32_t ipv4) {
    return (union dp_address){.quads = {0, 0, htobe32(0xffff), ipv4}};
}

DP_INLINE bool dp_is_mapped(const union dp_address *address) {
    return !address->words[0] && address->quads[2] == htobe32(0xffff);
}

DP_INLINE bool dp_is_link_local(const union dp_address *address) {
    return address->bytes[0] == 0xfe && (address->bytes[1] & 0xc0) == 0x80;
}

DP_INLINE bool dp_is_multicast(const union dp_address *address) {
    return dp_is_mapped(address) ? address->bytes[12] >> 4 == 14 : address->bytes[0] == 0xff;
}

DP_INLINE bool dp_is_ipv6(const struct dp_frame *frame) {
    return frame->ethertype == DP_ETHERTYPE_IPV6;
}

DP_INLINE bool dp_is_ipv4(const struct dp_frame *frame) {
    return frame->ethertype == DP_ETHERTYPE_IPV4;
}

DP_INLINE bool dp_is_ip(const struct dp_frame *frame) {
    return dp_is_ipv6(frame) || dp_is_ipv4(frame);
}

DP_INLINE struct dp_ipv6 *dp_ipv6(const struct dp_frame *frame) { return (void *)frame->data; }
DP_INLINE struct dp_ipv4 *dp_ipv4(const struct dp_frame *frame) { return (void *)frame->data; }

/* The transport header, or NULL if the frame lacks its first `size` bytes. */
DP_INLINE void *dp_transport(const struct dp_frame *frame, size_t size) {
    bool present = frame->transport + size <= frame->length && !(frame->flags & DP_LATE_FRAGMENT);
    return present ? frame->data + frame->transport : NULL;
}

/* The routing header, of whatever type, or NULL. */
DP_INLINE struct dp_srh *dp_routing(const struct dp_frame *frame) {
    return frame->routing ? (void *)(frame->data + frame->routing) : NULL;
}

/* The same if it is a sound SRH, or NULL. */
DP_INLINE struct dp_srh *dp_sound_srh(const struct dp_frame *frame) {
    struct dp_srh *srh = dp_routing(frame);
    return srh && srh->type == DP_ROUTING_SRH && dp_srh_is_sound(srh) ? srh : NULL;
}

DP_INLINE union dp_address dp_source(const struct dp_frame *frame) {
    return dp_is_ipv6(frame) ? dp_ipv6(frame)->source : dp_mapped(dp_ipv4(frame)->source);
}

DP_INLINE union dp_address dp_destination(const struct dp_frame *frame) {
    return dp_is_ipv6(frame) ? dp_ipv6(frame)->destination : dp_mapped(dp_ipv4(frame)->destination);
}
