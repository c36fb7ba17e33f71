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

DP_INLINE bool dp_takes_length(const struct dp_neighbour *neighbour, size_t length) {
    return dp_likely(dp_neighbour_is_ready(neighbour)) &&
           dp_likely(length <= neighbour->port->plain_mtu);
}

/* Whether a packet can take the fast path out. */
DP_INLINE bool dp_leaves_plainly(const struct dp_frame *frame,
                                 const struct dp_neighbour *neighbour) {
    return dp_takes_length(neighbour, frame->length) &&
           dp_likely(!(frame->flags & neighbour->port->slow_path_flags));
}

/* The packet now begins at `start`. */
DP_INLINE void dp_send_from(struct dp_frame *frame, const struct dp_neighbour *neighbour,
                            uint8_t *start, uint16_t ethertype) {
    dp_bytes16 header = dp_load16(neighbour); /* two bytes of headroom, then the Ethernet header */
    struct dp_ethernet *ethernet = (struct dp_ethernet *)start - 1;
    const uint32_t length = frame->length + (uint32_t)(frame->data - (uint8_t *)ethernet);
    dp_queue_add(&neighbour->port->queue, frame);
    frame->data = (uint8_t *)ethernet;
    frame->length = length;
    dp_store16(start - sizeof header, header);
    ethernet->type = htobe16(ethertype);
}

DP_INLINE void dp_send_plainly(struct dp_frame *frame, const struct dp_neighbour *neighbour) {
    dp_send_from(frame, neighbour, frame->data, frame->ethertype);
}

/* Sends a packet to a neighbour, which it waits for if need be. */
DP_INLINE void dp_send(struct dp_worker *worker, struct dp_frame *frame,
                       struct dp_neighbour *neighbour) {
    if (dp_leaves_plainly(frame, neighbour))
        dp_send_plainly(frame, neighbour);
    else
        dp_send_the_long_way(worker, frame, neighbour);
}
