#include "srv6/insert.h"
#include "core/offload.h"
#include "core/parse.h"

bool dp_make_way(struct dp_worker *worker, struct dp_frame *frame, size_t size, dp_then again,
                 const void *context) {
    bool overflows = frame->length + size > UINT16_MAX;
    if (overflows && frame->flags & DP_GSO)
        dp_to_wire(worker, frame, again, context);
    else if (overflows)
        dp_reject(worker, frame, DP_TOO_BIG, (uint32_t)(UINT16_MAX - size), "too_big");
    else if (!dp_has_room(worker, frame, size))
        dp_drop(worker, frame, "no_headroom");
    else
        return true;
    return false;
}

struct dp_srh *dp_put_srh(struct dp_frame *frame, const void *model) {
    size_t size = dp_extension_size(model), before = dp_insertion_point(frame);
    size_t link = dp_link_to(frame, before);
    uint8_t *start = dp_push(frame, size);
    memmove(start, start + size, before);
    struct dp_srh *srh = memcpy(start + before, model, size);
    srh->next_header = start[link];
    start[link] = DP_PROTOCOL_ROUTING;
    dp_ipv6(frame)->payload_length = htobe16((uint16_t)(frame->length - sizeof(struct dp_ipv6)));
    frame->routing = (uint16_t)before;
    frame->transport += (uint16_t)size;
    return srh;
}

void dp_insert_with_care(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    const struct dp_insertion *insertion = argument;
    if (!dp_count_hop(worker, frame) ||
        !dp_make_way(worker, frame, insertion->size, dp_insert_with_care, insertion))
        return;
    struct dp_srh *srh = dp_put_srh(frame, insertion->srh);
    struct dp_ipv6 *ip = dp_ipv6(frame);
    srh->segments[0] = ip->destination;
    ip->destination = srh->segments[srh->segments_left];
    dp_note_insertion(frame, insertion->size);
    DP_TRACE(worker, frame, "SRH inserted: segments left %u, next %s", srh->segments_left,
             DP_ADDRESS_TEXT(&ip->destination));
    if (insertion->key && !dp_hmac_sign(insertion->key, ip->source.bytes, (uint8_t *)srh))
        dp_drop(worker, frame, "hmac_failed");
    else
        dp_apply(worker, frame, insertion->onward);
}

DP_BEHAVIOUR(dp_srv6_insert, dp_insert_any)
