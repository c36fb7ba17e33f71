#include "balance/passing.h"
#include "core/offload.h"

/* A list is finite, so its packet cannot loop; but a long one would use up the client's hops. */
enum { LEAST_HOP_LIMIT = 16 };

/* To the SID that is `steps` further along the list. */
static void pass(struct dp_worker *worker, struct dp_frame *frame, int steps) {
    struct dp_ipv6 *ip = dp_ipv6(frame);
    struct dp_srh *srh = dp_routing(frame);
    ip->hop_limit = ip->hop_limit < LEAST_HOP_LIMIT ? LEAST_HOP_LIMIT : ip->hop_limit;
    srh->segments_left = (uint8_t)(srh->segments_left - steps);
    srh->tag |= htobe16(steps < 0 ? DP_RETURNED : 0);
    ip->destination = srh->segments[srh->segments_left];
    frame->steps--; /* all the agents of a long list may be in this router */
    DP_TRACE(worker, frame, "passed %s to %s", steps < 0 ? "back" : "on",
             DP_ADDRESS_TEXT(&ip->destination));
    if (dp_is_multicast(&ip->destination))
        dp_drop(worker, frame, "multicast_segment");
    else
        dp_route(worker, frame);
}

unsigned dp_left_to_ask(const struct dp_message *message) {
    unsigned count = dp_is_search(message) ? message->flags & DP_MAY_OWN : 0;
    return count < message->position ? count : message->position;
}

/* Those that may own the flow gather at the start of the list. An agent that knows nothing of this
 * must not get the search again: it would pass it on, and the packet would loop. */
void dp_pass_on(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
                bool may_own) {
    unsigned count = dp_left_to_ask(message);
    if (may_own && dp_is_search(message) && count < DP_MAY_OWN) {
        struct dp_srh *srh = dp_routing(frame);
        size_t own = srh->segments_left, place = own + message->position - count;
        union dp_address other = srh->segments[place];
        srh->segments[place] = srh->segments[own];
        srh->segments[own] = other;
        srh->tag = htobe16(dp_tag_for(message->task, (message->flags & ~DP_MAY_OWN) | (count + 1)));
    }
    pass(worker, frame, 1);
}

void dp_pass_back(struct dp_worker *worker, struct dp_frame *frame,
                  const struct dp_message *search) {
    pass(worker, frame, (int)dp_left_to_ask(search) - 1 - search->position);
}

void dp_decline(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *offer,
                const struct dp_tuple *tuple) {
    if (!dp_has_turned(offer) || offer->position) {
        pass(worker, frame, dp_has_turned(offer) ? -1 : 1);
        return;
    }
    dp_reset(worker, &offer->packet, tuple);
    dp_drop(worker, frame, "application_down");
}

/* Makes a bare ACK of a kept segment whose payload was left out. */
static void seal_headers(struct dp_kept_message *kept, const struct dp_frame *frame,
                         const struct dp_message *message) {
    struct dp_frame packet = message->packet;
    uint32_t tunnel = (uint32_t)(packet.data - frame->data);
    packet.data = kept->bytes + tunnel;
    packet.length = kept->length - tunnel;
    ((struct dp_ipv6 *)kept->bytes)->payload_length =
        htobe16((uint16_t)(kept->length - sizeof(struct dp_ipv6)));
    if (message->tunnelled) {
        dp_ipv4(&packet)->total_length = htobe16((uint16_t)packet.length);
        dp_ipv4_seal(dp_ipv4(&packet));
    }
    struct dp_tcp *tcp = dp_tcp(&packet);
    tcp->flags = DP_ACK;
    tcp->checksum = 0;
    tcp->checksum = dp_checksum(tcp, packet.length - packet.transport, dp_pseudo_sum(&packet));
}

void dp_keep(struct dp_frame *frame, const struct dp_message *message,
             const struct dp_visit *visit) {
    struct dp_agents *agents = visit->application->agents;
    bool whole = frame->length <= DP_KEPT_MESSAGE_SIZE && !(frame->flags & DP_GSO);
    bool search = !dp_opens(dp_tcp(&message->packet));
    uint32_t length = frame->length;
    if (!whole) {
        uint32_t payload = dp_tcp_length(&message->packet);
        length = (uint32_t)(message->packet.data - frame->data) + message->packet.length - payload;
        if (!search || length > DP_KEPT_MESSAGE_SIZE ||
            message->packet.length - payload < message->packet.transport + sizeof(struct dp_tcp))
            return;
    }
    struct dp_kept_message *kept = &agents->kept[agents->next_kept++ % DP_KEPT_MESSAGES];
    if (whole)
        dp_finish_checksum(frame);
    kept->hash = visit->hash;
    kept->length = length;
    kept->search = search;
    memcpy(kept->bytes, frame->data, length);
    if (!whole)
        seal_headers(kept, frame, message);
}

bool dp_pass_kept(struct dp_worker *worker, const struct dp_frame *cause,
                  const struct dp_visit *visit, bool search) {
    struct dp_agents *agents = visit->application->agents;
    for (size_t age = 1; age <= DP_KEPT_MESSAGES; age++) {
        struct dp_kept_message *kept = &agents->kept[(agents->next_kept - age) % DP_KEPT_MESSAGES];
        if (kept->hash != visit->hash || !kept->length || kept->search != search)
            continue;
        struct dp_frame *frame = dp_make_ours(worker, cause, kept->length);
        struct dp_message message;
        if (!frame)
            return false;
        memcpy(frame->data, kept->bytes, kept->length);
        kept->length = 0;
        const char *fault = dp_reparse(frame);
        if (fault)
            dp_drop(worker, frame, fault);
        else if (!dp_read_message(worker, frame, &message))
            return true;
        else if (search)
            dp_pass_back(worker, frame, &message);
        else
            dp_decline(worker, frame, &message, &visit->tuple);
        return true;
    }
    return false;
}
