/* SIDs that send the packet itself on. */
#include "core/offload.h"
#include "srv6/endpoint.h"

bool dp_check_srh(struct dp_worker *worker, struct dp_frame *frame,
                  const struct dp_keyring *keyring) {
    const struct dp_srh *srh = dp_routing(frame);
    if (srh && srh->type != DP_ROUTING_SRH)
        srh = NULL;
    if (srh && !dp_srh_is_sound(srh))
        return dp_reject_field(worker, frame, offsetof(struct dp_srh, segments_left), "bad_srh");
    return dp_is_authentic(worker, frame, srh, keyring);
}

void dp_pop_srh(struct dp_worker *worker, struct dp_frame *frame, size_t offset) {
    uint16_t size = (uint16_t)dp_remove_extension(frame, offset);
    if (frame->outer >= size)
        frame->outer -= size;
    else if (frame->inserted >= size)
        frame->inserted -= size;
    DP_TRACE(worker, frame, "SRH removed");
}

static bool has_argument(const struct dp_frame *frame, const struct dp_endpoint *endpoint) {
    static const union dp_address zeros;
    size_t used = (size_t)endpoint->block_size + endpoint->csid_size;
    return memcmp(dp_ipv6(frame)->destination.bytes + used, &zeros, sizeof zeros - used);
}

/* RFC 9800 section 4.1.1. The SRH is not processed, but a key still guards the SID. */
static void next_csid(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_endpoint *endpoint) {
    if ((endpoint->keyring.count && !dp_check_srh(worker, frame, &endpoint->keyring)) ||
        !dp_count_hop(worker, frame))
        return;
    union dp_address *destination = &dp_ipv6(frame)->destination;
    uint8_t *first = destination->bytes + endpoint->block_size;
    size_t argument = sizeof *destination - endpoint->block_size - endpoint->csid_size;
    memmove(first, first + endpoint->csid_size, argument);
    memset(first + argument, 0, endpoint->csid_size);
    DP_TRACE(worker, frame, "compressed SID consumed, next %s", DP_ADDRESS_TEXT(destination));
    dp_go_on(worker, frame, endpoint);
}

/* Sections 4.16.2 and 4.16.3. Of upper layers that are not packets, USP lets the router take ICMP.
 */
static void last_segment(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_endpoint *endpoint) {
    if (endpoint->flavours & DP_USD &&
        (frame->protocol == DP_PROTOCOL_IPV6 || frame->protocol == DP_PROTOCOL_IPV4)) {
        dp_decapsulate(worker, frame, endpoint);
    } else if (!(endpoint->flavours & DP_USP) || frame->protocol != DP_PROTOCOL_ICMPV6) {
        dp_reject_upper_layer(worker, frame, "no_segments_left");
    } else if (dp_check_srh(worker, frame, &endpoint->keyring)) {
        if (frame->routing)
            dp_pop_srh(worker, frame, frame->routing);
        dp_to_wire(worker, frame, dp_deliver, NULL);
    }
}

/* Takes out an SRH that has ended at this SID, in front of the active one. */
static bool pop_spent(struct dp_worker *worker, struct dp_frame *frame) {
    size_t offset = dp_insertion_point(frame);
    const struct dp_srh *srh = (void *)(frame->data + offset);
    bool spent = offset != frame->routing &&
                 frame->data[dp_link_to(frame, offset)] == DP_PROTOCOL_ROUTING &&
                 srh->type == DP_ROUTING_SRH && dp_srh_is_sound(srh) &&
                 dp_same(&srh->segments[0], &dp_ipv6(frame)->destination);
    if (spent)
        dp_pop_srh(worker, frame, offset);
    return spent;
}

static void end_with_flavours(struct dp_worker *worker, struct dp_frame *frame,
                              const struct dp_endpoint *endpoint) {
    if (endpoint->flavours & DP_NEXT_CSID && has_argument(frame, endpoint)) {
        next_csid(worker, frame, endpoint);
    } else if (!dp_has_segments_left(frame)) {
        last_segment(worker, frame, endpoint);
    } else if (dp_may_advance(worker, frame, &endpoint->keyring)) {
        if (endpoint->flavours & DP_USP)
            pop_spent(worker, frame);
        size_t offset = frame->routing;
        bool penultimate = dp_routing(frame)->segments_left == 1;
        dp_next_segment(worker, frame);
        if (penultimate && endpoint->flavours & DP_PSP) /* section 4.16.1 */
            dp_pop_srh(worker, frame, offset);
        dp_go_on(worker, frame, endpoint);
    }
}

/* Sections 4.1 to 4.3, and 4.13. */
DP_INLINE void end(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_endpoint *endpoint) {
    if (dp_unlikely(endpoint->flavours)) {
        end_with_flavours(worker, frame, endpoint);
    } else if (dp_likely(dp_may_advance(worker, frame, &endpoint->keyring))) {
        dp_next_segment(worker, frame);
        dp_go_on(worker, frame, endpoint);
    }
}
DP_BEHAVIOUR(dp_srv6_end, end)

/* As in Linux, the inserted SRH ends at this SID again. Only then does the first one move on. */
static void end_b6(struct dp_worker *worker, struct dp_frame *frame,
                   const struct dp_endpoint *endpoint) {
    if (!dp_may_advance(worker, frame, &endpoint->keyring))
        return;
    if (!pop_spent(worker, frame)) {
        dp_insert_with_care(worker, frame, &endpoint->insertion);
        return;
    }
    dp_next_segment(worker, frame);
    dp_route(worker, frame);
}
DP_BEHAVIOUR(dp_srv6_end_b6, end_b6)
