/* The head end's encapsulation: RFC 8986 section 5, and RFC 2473. */
#pragma once
#include "core/worker.h"

struct dp_tunnel {
    const uint8_t *header; /* IPv6 and any SRH: whole, but for what depends on the packet */
    uint32_t onward;       /* the action of the first segment, looked up ahead of time */
    uint16_t size;
};

/* Where the packets in a tunnel come from. */
struct dp_origin {
    uint16_t table;
    uint16_t port; /* for Ethernet frames; else DP_NO_PORT */
};

struct dp_origins {
    uint8_t source[16];
    struct dp_lpm by_last_segment; /* gives a place in `origins` from 1, or 0 */
    const struct dp_origin *origins;
};

void dp_srv6_encap(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_srv6_l2encap(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Passes an ICMP error about one of our tunnels on to the sender of the packet in it. */
void dp_srv6_tunnel_error(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */

/* Puts an IP packet into a tunnel. */
void dp_encapsulate(struct dp_worker *worker, struct dp_frame *frame, const void *tunnel);
