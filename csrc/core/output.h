/* The ways out of the router. */
#pragma once
#include "ip/neighbour.h"

/* Passes on a packet that fits `mtu`, and the fragments of an IPv4 packet that may be cut to fit.
 * The sender of any other is told the MTU that it can use. */
void dp_fit(struct dp_worker *worker, struct dp_frame *frame, size_t mtu, dp_then then,
            const void *context);

/* Sends a packet to a MAC address. It must fit the port. */
void dp_send_on(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port,
                const uint8_t mac[6]);

/* Sends an IP multicast packet to its group's MAC address. */
void dp_send_to_group(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port);

/* Sends a whole Ethernet frame, through the port's egress hook unless it comes from there. */
void dp_transmit(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port);

/* Puts a VLAN tag into an Ethernet frame. */
void dp_tag(struct dp_frame *frame, uint16_t type, uint16_t control);

/* Gives an Ethernet frame that a port could not send back to its owner, or drops it. */
void dp_unsent(struct dp_worker *worker, struct dp_frame *frame, const char *reason);

/* The same for a packet that has no Ethernet header yet. */
void dp_give_back(struct dp_worker *worker, struct dp_frame *frame, const char *reason);

void dp_sent(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
             size_t count);

void dp_send_the_long_way(struct dp_worker *worker, struct dp_frame *frame,
                          struct dp_neighbour *neighbour);

DP_INLINE bool dp_is_open(const struct dp_neighbour *neighbour) {
    return dp_neighbour_is_ready(neighbour) && !neighbour->port->detour;
}

/* What the short way out needs of a neighbour, to be kept in registers over a run of frames. */
struct dp_exit {
    dp_bytes16 header; /* two bytes of headroom, then the Ethernet header */
    uint32_t mtu;
    uint16_t attention;
};

DP_INLINE struct dp_exit dp_exit_to(const struct dp_neighbour *neighbour) {
    return (struct dp_exit){dp_load16(neighbour), neighbour->port->mtu, neighbour->port->attention};
}

DP_INLINE bool dp_leaves_plainly(const struct dp_frame *frame, const struct dp_exit *exit) {
    return frame->length <= exit->mtu && !(frame->flags & exit->attention);
}

DP_INLINE void dp_push_ethernet(struct dp_frame *frame, const struct dp_exit *exit) {
    uint16_t type = htobe16(frame->ethertype);
    struct dp_ethernet *ethernet = dp_push(frame, sizeof *ethernet);
    dp_store16((uint8_t *)(ethernet + 1) - sizeof exit->header, exit->header);
    ethernet->type = type;
}

/* Sends a packet to a neighbour, which it waits for if need be. */
DP_INLINE void dp_send(struct dp_worker *worker, struct dp_frame *frame,
                       struct dp_neighbour *neighbour) {
    struct dp_port *port = neighbour->port;
    const struct dp_exit exit = dp_exit_to(neighbour);
    if (dp_likely(dp_is_open(neighbour) && dp_leaves_plainly(frame, &exit))) {
        dp_push_ethernet(frame, &exit);
        dp_queue_add(&port->queue, frame);
    } else {
        dp_send_the_long_way(worker, frame, neighbour);
    }
}
