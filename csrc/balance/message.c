#include "balance/signature.h"
#include "core/offload.h"
#include "srv6/endpoint.h"

/* A list is finite, so its packet cannot loop; but a long one would use up the client's hops. */
enum { LEAST_HOP_LIMIT = 16 };
enum { MAX_SRH_SIZE = 2048, LONGEST_PREFIX = DP_LONGEST_OUTER + sizeof(struct dp_gue) };

/* An inserted SRH has the packet's own destination as segment 0. */
static bool is_inserted(const struct dp_frame *frame, const struct dp_carrier *carrier) {
    return carrier->encap == DP_ENCAP_SRV6 && dp_is_ipv6(frame);
}

static size_t srh_size(const struct dp_frame *frame, const struct dp_carrier *carrier,
                       const struct dp_itinerary *itinerary) {
    return dp_srh_size(itinerary->count + is_inserted(frame, carrier) +
                       dp_names_sender(itinerary->tag >> 8)) +
           (itinerary->loads ? sizeof *itinerary->loads : 0) +
           (carrier->key ? sizeof(struct dp_signature) : 0);
}

size_t dp_message_size(const struct dp_frame *frame, const struct dp_carrier *carrier,
                       const struct dp_itinerary *itinerary) {
    bool ipv6 = !dp_is_mapped((const void *)carrier->own), udp = carrier->encap == DP_ENCAP_GUE;
    return srh_size(frame, carrier, itinerary) + udp * sizeof(struct dp_gue) +
           (is_inserted(frame, carrier) ? 0 : dp_outer_size(ipv6, udp));
}

/* The SRH must have LONGEST_PREFIX bytes of room in front of it, outside the frame. */
static void send_in_udp(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_carrier *carrier, struct dp_srh *srh) {
    const union dp_address *next = &srh->segments[srh->segments_left];
    struct dp_gue *gue = (struct dp_gue *)srh - 1;
    uint8_t *start = (uint8_t *)gue - dp_outer_size(!dp_is_mapped(next), true);
    *gue = (struct dp_gue){.protocol = DP_PROTOCOL_ROUTING};
    srh->next_header = dp_is_ipv6(frame) ? DP_PROTOCOL_IPV6 : DP_PROTOCOL_IPV4;
    size_t size = dp_write_outer(start, carrier, (const char *)carrier->own, (const char *)next) +
                  sizeof *gue + dp_extension_size(srh);
    dp_wrap(worker, frame, &(struct dp_tunnel){start, DP_LOOK_UP, (uint16_t)size});
}

void dp_send_along(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_carrier *carrier, const struct dp_itinerary *itinerary) {
    uint8_t header[LONGEST_PREFIX + MAX_SRH_SIZE];
    struct dp_srh *srh = (void *)(header + LONGEST_PREFIX);
    const size_t left = itinerary->count - !is_inserted(frame, carrier);
    const size_t entries = left + 1 + dp_names_sender(itinerary->tag >> 8);
    const uint16_t size = (uint16_t)srh_size(frame, carrier, itinerary);
    const union dp_address destination = dp_destination(frame);
    *srh = (struct dp_srh){.length = (uint8_t)(size / 8 - 1),
                           .type = DP_ROUTING_SRH,
                           .segments_left = (uint8_t)left,
                           .last_entry = (uint8_t)(entries - 1),
                           .tag = htobe16(itinerary->tag)};
    srh->segments[0] = destination;
    for (size_t i = 0; i < itinerary->count; i++)
        memcpy(&srh->segments[left - i], itinerary->sids[i], sizeof *srh->segments);
    memcpy(&srh->segments[left + 1], carrier->own, sizeof *srh->segments);
    if (itinerary->loads)
        memcpy(&srh->segments[entries], itinerary->loads, sizeof *itinerary->loads);
    if (carrier->key)
        dp_sign(carrier->key, srh, frame, &destination);

    if (carrier->encap == DP_ENCAP_GUE) {
        send_in_udp(worker, frame, carrier, srh);
    } else if (dp_is_ipv6(frame)) {
        dp_insert_with_care(
            worker, frame,
            &(struct dp_insertion){.srh = (void *)srh, .onward = DP_LOOK_UP, .size = size});
    } else {
        struct dp_ipv6 *ip = (struct dp_ipv6 *)srh - 1;
        *ip = (struct dp_ipv6){.next_header = DP_PROTOCOL_ROUTING,
                               .hop_limit = DP_HOP_LIMIT,
                               .source = *(const union dp_address *)carrier->own,
                               .destination = srh->segments[left]};
        dp_encapsulate(worker, frame,
                       &(struct dp_tunnel){(void *)ip, DP_LOOK_UP, sizeof *ip + size});
    }
}

void dp_tell(struct dp_worker *worker, const struct dp_frame *cause,
             const struct dp_carrier *carrier, const void *receiver, uint16_t tag,
             const struct dp_tuple *tuple) {
    struct dp_frame *frame =
        dp_make_segment(worker, cause, tuple, &(struct dp_segment){.flags = DP_ACK});
    if (frame)
        dp_send_to(worker, frame, carrier, receiver, tag | DP_BARE);
}

static bool is_sound(const struct dp_srh *srh) {
    return srh->type == DP_ROUTING_SRH && dp_srh_is_sound(srh) &&
           srh->segments_left + dp_names_sender(be16toh(srh->tag) >> 8) <= srh->last_entry;
}

static void read_srh(struct dp_message *message, struct dp_srh *srh) {
    const uint16_t tag = be16toh(srh->tag);
    const unsigned named = dp_names_sender(tag >> 8);
    struct dp_loads *loads = (void *)&srh->segments[srh->last_entry + 1];
    message->srh = srh;
    message->destination = srh->segments[0];
    message->sender = srh->segments[srh->last_entry];
    message->task = tag >> 8;
    message->flags = (uint8_t)tag;
    message->position = (uint8_t)(srh->last_entry - named - srh->segments_left);
    message->count = (uint8_t)(srh->last_entry - named + message->tunnelled);
    message->last = srh->segments_left == !message->tunnelled;
    if ((uint8_t *)(loads + 1) <= (uint8_t *)srh + dp_extension_size(srh) &&
        loads->type == DP_TLV_LOADS && message->count <= DP_MAX_CANDIDATES)
        message->loads = loads;
}

/* These return NULL, or the reason to drop the frame. */
static const char *read_tunnelled(struct dp_message *message, size_t offset) {
    dp_pull(&message->packet, offset);
    const char *fault = dp_reparse(&message->packet);
    if (fault)
        return fault;
    message->destination = dp_destination(&message->packet);
    return message->in_udp || dp_is_ipv4(&message->packet) ? NULL : "bad_ip_version";
}

static const char *read_gue(const struct dp_frame *frame, struct dp_message *message) {
    struct dp_frame inner;
    if (!dp_find_carried(frame, &inner))
        return "stray_message";
    struct dp_gue *gue = (void *)(dp_gue_udp(frame) + 1);
    message->in_udp = message->tunnelled = message->last = true;
    if (!gue->variant_length && !is_sound((void *)(gue + 1)))
        return "bad_srh";
    if (!gue->variant_length)
        read_srh(message, (void *)(gue + 1));
    return read_tunnelled(message, (size_t)(inner.data - frame->data));
}

bool dp_read_message(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *message) {
    *message = (struct dp_message){.packet = *frame};
    const char *fault = NULL;
    if (dp_gue_udp(frame)) {
        fault = read_gue(frame, message);
    } else {
        struct dp_srh *srh = dp_routing(frame);
        message->tunnelled = frame->protocol == DP_PROTOCOL_IPV4 && !(frame->flags & DP_FRAGMENT);
        if (!srh || srh->type != DP_ROUTING_SRH || !(message->tunnelled || srh->segments_left))
            return dp_reject_upper_layer(worker, frame, "no_segments_left");
        if (!is_sound(srh))
            return dp_reject_field(worker, frame, offsetof(struct dp_srh, segments_left),
                                   "bad_srh");
        read_srh(message, srh);
        fault = message->tunnelled ? read_tunnelled(message, frame->transport) : NULL;
    }
    if (!fault && dp_is_ipv6(&message->packet) &&
        (dp_is_mapped(&message->destination) || dp_is_mapped(&dp_ipv6(&message->packet)->source)))
        fault = "bad_destination";
    if (fault)
        dp_drop(worker, frame, fault);
    return !fault;
}

const char *dp_check_message(const struct dp_frame *frame, const struct dp_message *message,
                             const struct dp_carrier *carrier) {
    const struct dp_udp *udp = dp_gue_udp(frame);
    union dp_address source = dp_source(frame);
    if (carrier->encap != (udp ? DP_ENCAP_GUE : DP_ENCAP_SRV6) ||
        (udp && be16toh(udp->ports.destination) != carrier->port))
        return "stray_message";
    if (udp && (udp->checksum || dp_is_ipv6(frame)) && !(frame->flags & DP_PARTIAL) &&
        dp_checksum(udp, frame->length - frame->transport, dp_pseudo_sum(frame)))
        return "bad_checksum";
    if ((message->tunnelled && !dp_is_peer(carrier, &source)) ||
        (dp_names_sender(message->task) && !dp_is_peer(carrier, &message->sender)))
        return "unknown_peer";
    if (dp_names_sender(message->task) &&
        dp_is_mapped(&message->sender) != dp_is_mapped((const void *)carrier->own))
        return "stray_message";
    return !carrier->key || dp_is_signed(carrier->key, message) ? NULL : "bad_signature";
}

bool dp_open_message(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_message *message) {
    if (message->in_udp) {
        frame->protocol = dp_is_ipv6(&message->packet) ? DP_PROTOCOL_IPV6 : DP_PROTOCOL_IPV4;
        return dp_unwrap_at(worker, frame, (size_t)(message->packet.data - frame->data));
    }
    if (message->tunnelled)
        return dp_unwrap(worker, frame, DP_IPV4_PAYLOAD);
    dp_ipv6(frame)->destination = message->destination;
    dp_pop_srh(worker, frame, frame->routing);
    return true;
}

static void relay_in_udp(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_message *message, const struct dp_carrier *carrier) {
    uint8_t header[LONGEST_PREFIX + MAX_SRH_SIZE];
    struct dp_srh *srh =
        memcpy(header + LONGEST_PREFIX, message->srh, dp_extension_size(message->srh));
    if (dp_open_message(worker, frame, message)) {
        frame->flags = (frame->flags & ~DP_UNWRAPPED) | DP_HOP_COUNTED;
        send_in_udp(worker, frame, carrier, srh);
    }
}

void dp_relay(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
              const struct dp_carrier *carrier) {
    const union dp_address *next = &message->srh->segments[message->srh->segments_left];
    if (carrier->key)
        dp_sign(carrier->key, message->srh, &message->packet, &message->destination);
    frame->steps--; /* all the agents of a long list may be in this router */
    if (dp_is_multicast(next)) {
        dp_drop(worker, frame, "multicast_segment");
    } else if (!dp_is_peer(carrier, next) ||
               (message->in_udp && dp_is_mapped(next) != dp_is_ipv4(frame))) {
        dp_drop(worker, frame, "unknown_peer");
    } else if (message->in_udp) {
        relay_in_udp(worker, frame, message, carrier);
    } else {
        struct dp_ipv6 *ip = dp_ipv6(frame);
        ip->hop_limit = ip->hop_limit < LEAST_HOP_LIMIT ? LEAST_HOP_LIMIT : ip->hop_limit;
        ip->destination = *next;
        dp_route(worker, frame);
    }
}
