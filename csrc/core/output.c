#include "core/behaviour.h"
#include "core/offload.h"
#include "core/parse.h"

struct link_target {
    struct dp_port *port;
    const uint8_t *mac;
};

void dp_give_back(struct dp_worker *worker, struct dp_frame *frame, const char *reason) {
    uint32_t owner = frame->owner;
    if (!owner) {
        dp_drop(worker, frame, reason);
        return;
    }
    DP_TRACE(worker, frame, "given back: %s", reason);
    frame->owner = 0;
    frame->flags |= DP_UNSENT;
    dp_apply(worker, frame, owner);
}

void dp_unsent(struct dp_worker *worker, struct dp_frame *frame, const char *reason) {
    uint16_t vlan;
    /* An egress hook may have made anything of the frame. */
    if (frame->flags & DP_EGRESS || dp_parse_link(frame, &vlan))
        frame->owner = 0;
    dp_give_back(worker, frame, reason);
}

void dp_sent(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
             size_t count) {
    struct dp_pool *pool = &worker->pool;
    const struct dp_frame *first_large = pool->frames + pool->small_count;
    struct dp_frame **top = pool->small.frames + pool->small.count;
    uint64_t bytes = 0;
    /* Backwards, so that the pool hands the buffers out in ascending order again. */
    for (size_t i = count; i--;) {
        struct dp_frame *frame = frames[i];
        bytes += frame->length;
        dp_poison(pool, frame);
        if (dp_likely(frame < first_large))
            *top++ = frame;
        else
            dp_queue_add(&pool->large, frame);
    }
    pool->small.count = (size_t)(top - pool->small.frames);
    port->sent += count;
    port->sent_bytes += bytes;
}

void dp_transmit(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port) {
    const uint8_t *mac = frame->data;
    if (frame->length < sizeof(struct dp_ethernet)) {
        dp_drop(worker, frame, "truncated");
    } else if (!port->up) {
        dp_unsent(worker, frame, "port_down");
    } else if (port->hooks.egress && !(frame->flags & DP_EGRESS)) {
        frame->flags = (frame->flags & ~DP_INGRESS) | DP_EGRESS;
        frame->out_port = port->index;
        dp_apply(worker, frame, port->hooks.egress);
    } else if (!(frame->flags & DP_GSO) &&
               frame->length > port->mtu + sizeof(struct dp_ethernet) + sizeof(struct dp_vlan)) {
        dp_drop(worker, frame, "too_big");
    } else {
        DP_TRACE(worker, frame, "sent on %s to %02x:%02x:%02x:%02x:%02x:%02x: %u bytes", port->name,
                 mac[0], mac[1], mac[2], mac[3], mac[4], mac[5], frame->length);
        dp_queue_add(&port->queue, frame);
    }
}

void dp_tag(struct dp_frame *frame, uint16_t type, uint16_t control) {
    struct dp_ethernet *ethernet = dp_push(frame, sizeof(struct dp_vlan));
    memmove(ethernet, frame->data + sizeof(struct dp_vlan), offsetof(struct dp_ethernet, type));
    ethernet->type = htobe16(type);
    ((struct dp_vlan *)(ethernet + 1))->control = htobe16(control);
}

static void add_link_header(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct link_target *target = context;
    struct dp_port *port = target->port;
    uint16_t type = htobe16(frame->ethertype);
    if (port->vlan) {
        struct dp_vlan *tag = dp_push(frame, sizeof *tag);
        *tag = (struct dp_vlan){.control = htobe16(port->vlan), .type = type};
        type = htobe16(DP_ETHERTYPE_VLAN);
    }
    struct dp_ethernet *ethernet = dp_push(frame, sizeof *ethernet);
    memcpy(ethernet->destination, target->mac, sizeof ethernet->destination);
    memcpy(ethernet->source, port->mac, sizeof ethernet->source);
    ethernet->type = type;
    dp_transmit(worker, frame, port);
}

void dp_send_on(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port,
                const uint8_t mac[6]) {
    struct link_target target = {port, mac};
    if (frame->flags & DP_PARTIAL && (port->hooks.egress || !dp_port_takes_offloads(port, frame)))
        dp_to_wire(worker, frame, add_link_header, &target);
    else
        add_link_header(worker, frame, &target);
}

/* RFC 2464 section 7, and RFC 1112 section 6.4. */
static void send_fitted_to_group(struct dp_worker *worker, struct dp_frame *frame,
                                 const void *port) {
    union dp_address group = dp_destination(frame);
    const uint8_t *low = &group.bytes[12];
    uint8_t ipv6[6] = {0x33, 0x33, low[0], low[1], low[2], low[3]};
    uint8_t ipv4[6] = {0x01, 0x00, 0x5e, low[1] & 0x7f, low[2], low[3]};
    dp_send_on(worker, frame, (struct dp_port *)port, dp_is_ipv6(frame) ? ipv6 : ipv4);
}

void dp_send_to_group(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port) {
    dp_fit(worker, frame, port->mtu, send_fitted_to_group, port);
}

static void send_fitted(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    struct dp_neighbour *neighbour = (struct dp_neighbour *)context;
    if (!neighbour->port->up)
        dp_give_back(worker, frame, "port_down");
    else if (dp_neighbour_is_ready(neighbour) || !dp_neighbour_hold(worker, neighbour, frame))
        dp_send_on(worker, frame, neighbour->port, neighbour->header.destination);
}

void dp_send_the_long_way(struct dp_worker *worker, struct dp_frame *frame,
                          struct dp_neighbour *neighbour) {
    dp_fit(worker, frame, neighbour->port->mtu, send_fitted, neighbour);
}

/* Packet Too Big would not help here: the sender's smaller segments would be merged and guessed at
 * just the same. Its unmerged packets still earn that error. */
static bool lower_guessed_size(const struct dp_worker *worker, struct dp_frame *frame, size_t mtu) {
    enum { LEAST_MSS = 536 };
    if (!(frame->flags & DP_GSO) || frame->gso_type == DP_GSO_UDP || frame->port == DP_NO_PORT ||
        !worker->ports[frame->port].guesses_gso_size)
        return false;
    size_t headers = dp_packet_length(frame) - frame->gso_size;
    if (dp_packet_length(frame) == frame->length || mtu < headers + LEAST_MSS)
        return false;
    frame->gso_size = (uint16_t)(mtu - headers);
    return true;
}

void dp_fit(struct dp_worker *worker, struct dp_frame *frame, size_t mtu, dp_then then,
            const void *context) {
    if (dp_packet_length(frame) <= mtu || lower_guessed_size(worker, frame, mtu)) {
        then(worker, frame, context);
    } else if (dp_may_fragment(frame)) {
        dp_fragment_ipv4(worker, frame, mtu, then, context);
    } else {
        size_t added = (size_t)frame->outer + frame->inserted + frame->grown;
        dp_reject(worker, frame, DP_TOO_BIG, (uint32_t)(mtu > added ? mtu - added : 0), "too_big");
    }
}
