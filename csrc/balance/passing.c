#include "balance/passing.h"
#include "core/offload.h"

/* To the SID that is `steps` further along the list. */
static void pass(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
                 const struct dp_carrier *carrier, int steps) {
    struct dp_srh *srh = message->srh;
    srh->segments_left = (uint8_t)(srh->segments_left - steps);
    srh->tag |= htobe16(steps < 0 ? DP_RETURNED : 0);
    DP_TRACE(worker, frame, "passed %s to %s", steps < 0 ? "back" : "on",
             DP_ADDRESS_TEXT(&srh->segments[srh->segments_left]));
    dp_relay(worker, frame, message, carrier);
}

unsigned dp_left_to_ask(const struct dp_message *message) {
    unsigned count = dp_is_search(message) ? message->flags & DP_MAY_OWN : 0;
    return count < message->position ? count : message->position;
}

/* Those that may own the flow gather at the start of the list. An agent that knows nothing of this
 * must not get the search again: it would pass it on, and the packet would loop. */
void dp_pass_on(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *message,
                const struct dp_carrier *carrier, bool may_own) {
    unsigned count = dp_left_to_ask(message);
    if (may_own && dp_is_search(message) && count < DP_MAY_OWN) {
        struct dp_srh *srh = message->srh;
        size_t own = srh->segments_left, place = own + message->position - count;
        union dp_address other = srh->segments[place];
        srh->segments[place] = srh->segments[own];
        srh->segments[own] = other;
        srh->tag = htobe16(dp_tag_for(message->task, (message->flags & ~DP_MAY_OWN) | (count + 1)));
    }
    pass(worker, frame, message, carrier, 1);
}

void dp_pass_back(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *search,
                  const struct dp_carrier *carrier) {
    pass(worker, frame, search, carrier, (int)dp_left_to_ask(search) - 1 - search->position);
}

/* It goes back to each candidate at most once. Returns the steps, or 0 if none is left. */
static int choose_least_loaded(const struct dp_message *offer) {
    struct dp_candidate *own = &offer->loads->candidates[offer->position];
    if (own->load == DP_UNKNOWN_LOAD) /* it is not just busy */
        own->weight = 0;
    size_t best = dp_least_loaded(offer);
    if (best == offer->count)
        return 0;
    offer->loads->candidates[best].weight = 0;
    return (int)best - offer->position;
}

void dp_decline(struct dp_worker *worker, struct dp_frame *frame, const struct dp_message *offer,
                const struct dp_visit *visit) {
    int steps = !dp_has_turned(offer) ? 1
                : offer->loads        ? choose_least_loaded(offer)
                                      : -!!offer->position;
    if (steps) {
        pass(worker, frame, offer, visit->application->carrier, steps);
        return;
    }
    dp_reset(worker, &offer->packet, &visit->tuple);
    dp_drop(worker, frame, "application_down");
}

static void state_length(const struct dp_frame *packet) {
    if (dp_is_ipv6(packet)) {
        dp_ipv6(packet)->payload_length =
            htobe16((uint16_t)(packet->length - sizeof(struct dp_ipv6)));
    } else {
        dp_ipv4(packet)->total_length = htobe16((uint16_t)packet->length);
        dp_ipv4_seal(dp_ipv4(packet));
    }
}

/* Makes a bare ACK of a kept segment whose payload was left out. */
static void seal_headers(struct dp_kept_message *kept, const struct dp_frame *frame,
                         const struct dp_message *message) {
    struct dp_frame packet = message->packet;
    uint32_t tunnel = (uint32_t)(packet.data - frame->data);
    packet.data = kept->bytes + tunnel;
    packet.length = kept->length - tunnel;
    state_length(&(struct dp_frame){
        .data = kept->bytes, .length = kept->length, .ethertype = frame->ethertype});
    state_length(&packet);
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
            dp_pass_back(worker, frame, &message, visit->application->carrier);
        else
            dp_decline(worker, frame, &message, visit);
        return true;
    }
    return false;
}
