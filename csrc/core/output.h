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

/* Whether a packet can take the short way out. */
DP_INLINE bool dp_leaves_plainly(const struct dp_frame *frame,
                                 const struct dp_neighbour *neighbour) {
    const struct dp_port *port = neighbour->port;
    return dp_likely(dp_neighbour_is_ready(neighbour)) &&
           dp_likely(frame->length <= port->plain_mtu) &&
           dp_likely(!(frame->flags & port->slow_path_flags));
}

DP_INLINE void dp_send_plainly(struct dp_frame *frame, const struct dp_neighbour *neighbour) {
    dp_bytes16 header = dp_load16(neighbour); /* two bytes of headroom, then the Ethernet header */
    uint16_t type = htobe16(frame->ethertype);
    dp_queue_add(&neighbour->port->queue, frame);
    struct dp_ethernet *ethernet = dp_push(frame, sizeof *ethernet);
    dp_store16((uint8_t *)(ethernet + 1) - sizeof header, header);
    ethernet->type = type;
}

/* Sends a packet to a neighbour, which it waits for if need be. */
DP_INLINE void dp_send(struct dp_worker *worker, struct dp_frame *frame,
                       struct dp_neighbour *neighbour) {
    if (dp_leaves_plainly(frame, neighbour))
        dp_send_plainly(frame, neighbour);
    else
        dp_send_the_long_way(worker, frame, neighbour);
}
