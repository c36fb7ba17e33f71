#include "core/parse.h"
#include "srv6/srv6.h"

static void reject_field(struct dp_worker *worker, struct dp_frame *frame, size_t field,
                         const char *reason) {
    dp_reject(worker, frame, DP_BAD_FIELD, (uint32_t)(frame->routing + field), reason);
}

/* RFC 8986 section 4.1. */
DP_INLINE void end(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    struct dp_ipv6 *ip = dp_ipv6(frame);
    struct dp_srh *srh = dp_routing(frame);
    if (dp_unlikely(!srh || !srh->segments_left)) {
        dp_reject(worker, frame, DP_BAD_UPPER_LAYER, frame->transport, "no_segments_left");
    } else if (dp_unlikely(srh->type != DP_ROUTING_SRH)) {
        reject_field(worker, frame, offsetof(struct dp_srh, type), "unknown_routing_type");
    } else if (dp_unlikely(!dp_count_hop(worker, frame))) {
        return;
    } else if (dp_unlikely(!dp_srh_is_sound(srh))) {
        reject_field(worker, frame, offsetof(struct dp_srh, segments_left), "bad_srh");
    } else if (dp_unlikely(dp_is_multicast(&srh->segments[srh->segments_left - 1]))) {
        dp_drop(worker, frame, "multicast_segment"); /* as RFC 6554 has it for its own header */
    } else {
        ip->destination = srh->segments[--srh->segments_left];
        DP_TRACE(worker, frame, "segments left %u, next %s", srh->segments_left,
                 DP_ADDRESS_TEXT(&ip->destination));
        if (dp_unlikely(!srh->segments_left &&
                        frame->transport > frame->routing + dp_extension_size(srh)))
            dp_reparse(frame); /* a second routing header may be the active one now */
        dp_route(worker, frame);
    }
}
DP_BEHAVIOUR(dp_srv6_end, end)
