/* The head end's encapsulation: RFC 8986 section 5, and RFC 2473. */
#pragma once
#include "core/worker.h"

struct dp_tunnel {
    const uint8_t *header; /* IPv6 and any SRH: whole, but for what depends on the packet */
    uint32_t onward;       /* the action of the first segment, looked up ahead of time */
    uint16_t size;
};

/* Where the packets in a tunnel come from, as one number: DP_FIRST_ORIGIN + table * DP_ORIGIN_PORTS
 * + port. The port is that of Ethernet frames, and else DP_MAX_PORTS. */
enum { DP_SEVERAL_ORIGINS = 1, DP_FIRST_ORIGIN = 2, DP_ORIGIN_PORTS = 2048 };

struct dp_origins {
    uint8_t source[16];
    const struct dp_lpm *by_last_segment;
};

void dp_srv6_encap(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_srv6_l2encap(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Passes an ICMP error about one of our tunnels on to the sender of the packet in it. */
void dp_srv6_tunnel_error(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "ip/ecn.h"

/* RFC 6438. The label is never 0, which means none. */
DP_INLINE uint32_t dp_label_from(uint64_t hash) {
    uint32_t label = hash & DP_FLOW_LABEL;
    return htobe32(6u << 28 | (label ? label : 1));
}

DP_INLINE uint32_t dp_class_of(const struct dp_frame *packet) {
    return htobe32((uint32_t)dp_traffic_class(packet) << DP_CLASS_SHIFT);
}

/* A packet passes its traffic class on (RFC 6040 section 4.1), and as in Linux its label. */
DP_INLINE uint32_t dp_outer_first_word(const struct dp_hash_key *key,
                                       const struct dp_frame *frame) {
    uint32_t own = dp_is_ipv6(frame) ? dp_ipv6(frame)->version_class_label : dp_class_of(frame);
    if (own & htobe32(DP_FLOW_LABEL))
        return own;
    return own | dp_label_from(dp_flow_hash(key, frame));
}

/* Puts an IP packet into a tunnel. */
void dp_encapsulate(struct dp_worker *worker, struct dp_frame *frame, const void *tunnel);
