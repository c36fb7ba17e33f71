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

/* Puts an IP packet into a tunnel. */
void dp_encapsulate(struct dp_worker *worker, struct dp_frame *frame, const void *tunnel);
