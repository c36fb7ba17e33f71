#include "balance/message.h"
#include "srv6/endpoint.h"

static bool names_sender(unsigned task) { return task >= DP_OFFER; }

void dp_send_along(struct dp_worker *worker, struct dp_frame *frame, const void *sender,
                   const void *const *sids, size_t count, uint16_t tag) {
    uint8_t header[sizeof(struct dp_ipv6) + sizeof(struct dp_srh) +
                   (DP_MAX_LIST + 2) * sizeof(union dp_address)];
    struct dp_ipv6 *ip = (void *)header;
    struct dp_srh *srh = (void *)(ip + 1);
    /* An inserted SRH has the packet's own destination as segment 0. */
    size_t left = count - !dp_is_ipv6(frame), entries = left + 1 + names_sender(tag >> 8);
    *srh = (struct dp_srh){.length = (uint8_t)(2 * entries),
                           .type = DP_ROUTING_SRH,
                           .segments_left = (uint8_t)left,
                           .last_entry = (uint8_t)(entries - 1),
                           .tag = htobe16(tag)};
    srh->segments[0] = (union dp_address){0};
    for (size_t i = 0; i < count; i++)
        memcpy(&srh->segments[left - i], sids[i], sizeof *srh->segments);
    memcpy(&srh->segments[left + 1], sender, sizeof *srh->segments);
    uint16_t size = (uint16_t)dp_srh_size(entries);
    if (dp_is_ipv6(frame)) {
        dp_insert_with_care(
            worker, frame,
            &(struct dp_insertion){.srh = (void *)srh, .onward = DP_LOOK_UP, .size = size});
        return;
    }
    *ip = (struct dp_ipv6){.next_header = DP_PROTOCOL_ROUTING,
                           .hop_limit = DP_HOP_LIMIT,
                           .source = srh->segments[left + 1],
                           .destination = srh->segments[left]};
    dp_encapsulate(worker, frame, &(struct dp_tunnel){header, DP_LOOK_UP, sizeof *ip + size});
}

void dp_tell(struct dp_worker *worker, const struct dp_frame *cause, const void *sender,
             const void *receiver, enum dp_task task, const struct dp_tuple *tuple) {
    struct dp_frame *frame =
        dp_make_segment(worker, cause, tuple, &(struct dp_segment){.flags = DP_ACK});
    if (frame)
        dp_send_along(worker, frame, sender, &receiver, 1, dp_tag_for(task, DP_BARE));
}

bool dp_read_message(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *message) {
    const struct dp_srh *srh = dp_routing(frame);
    bool tunnelled = frame->protocol == DP_PROTOCOL_IPV4 && !(frame->flags & DP_FRAGMENT);
    if (!srh || srh->type != DP_ROUTING_SRH || !(tunnelled || srh->segments_left))
        return dp_reject_upper_layer(worker, frame, "no_segments_left");
    uint16_t tag = be16toh(srh->tag);
    unsigned named = names_sender(tag >> 8);
    if (!dp_srh_is_sound(srh) || srh->segments_left + named > srh->last_entry)
        return dp_reject_field(worker, frame, offsetof(struct dp_srh, segments_left), "bad_srh");
    *message =
        (struct dp_message){.packet = *frame,
                            .destination = srh->segments[0],
                            .sender = srh->segments[srh->last_entry],
                            .task = tag >> 8,
                            .flags = (uint8_t)tag,
                            .position = (uint8_t)(srh->last_entry - named - srh->segments_left),
                            .last = srh->segments_left == !tunnelled,
                            .tunnelled = tunnelled};
    const char *fault = NULL;
    if (tunnelled) {
        dp_pull(&message->packet, frame->transport);
        if (!(fault = dp_reparse(&message->packet)) && !dp_is_ipv4(&message->packet))
            fault = "bad_ip_version";
        if (!fault)
            message->destination = dp_destination(&message->packet);
    } else if (dp_is_mapped(&message->destination) || dp_is_mapped(&dp_ipv6(frame)->source)) {
        fault = "bad_destination";
    }
    if (fault)
        dp_drop(worker, frame, fault);
    return !fault;
}

bool dp_open_message(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_message *message) {
    if (message->tunnelled)
        return dp_unwrap(worker, frame, DP_IPV4_PAYLOAD);
    dp_ipv6(frame)->destination = message->destination;
    dp_pop_srh(worker, frame, frame->routing);
    return true;
}
