/* SRv6: RFC 8754 and RFC 8986, and SRH insertion as Linux does it. */
#pragma once
#include "core/worker.h"

enum { DP_MAX_SEGMENTS = 64 };

struct dp_insertion {
    const uint8_t *srh; /* whole, but for its Next Header and its segment 0 */
    uint32_t size;
    uint32_t onward; /* the action of the first segment, looked up ahead of time */
};

void dp_srv6_insert(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_srv6_end(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "core/behaviour.h"

void dp_insert_with_care(struct dp_worker *worker, struct dp_frame *frame, const void *insertion);

/* For a frame with room, whose first `before` bytes stay in front of an SRH of `size` bytes. `link`
 * is the offset of the last Next Header among them. */
DP_INLINE void dp_insert_after(struct dp_worker *worker, struct dp_frame *frame,
                               const struct dp_insertion *insertion, size_t size, size_t before,
                               size_t link) {
    /* All is read first: a load that follows a store to the frame may have to wait for it. */
    const struct dp_srh *model = (const void *)insertion->srh;
    const struct dp_ipv6 *old = dp_ipv6(frame);
    const size_t count = size / sizeof(union dp_address);
    dp_bytes16 first = dp_load16(&model->segments[count - 1]);
    dp_bytes16 source = dp_load16(&old->source), destination = dp_load16(&old->destination);
    uint64_t fixed;
    memcpy(&fixed, model, sizeof fixed);
    uint32_t version_class_label = old->version_class_label;
    uint8_t first_header = old->next_header, next_header = frame->data[link];
    uint8_t hop_limit = old->hop_limit - !(frame->flags & DP_HOP_COUNTED);
    uint16_t payload = (uint16_t)(frame->length + size - sizeof *old);

    frame->flags |= DP_HOP_COUNTED;
    frame->routing = (uint16_t)before;
    frame->transport += (uint16_t)size;
    if (frame->outer)
        frame->outer += (uint16_t)size;
    else
        frame->inserted += (uint16_t)size;
    dp_apply(worker, frame, insertion->onward);

    uint8_t *start = dp_push(frame, size);
    struct dp_ipv6 *ip = (void *)start;
    struct dp_srh *srh = (void *)(start + before);
    if (before > sizeof *ip)
        memmove(ip + 1, old + 1, before - sizeof *ip);
    ip->version_class_label = version_class_label;
    ip->payload_length = htobe16(payload);
    ip->next_header = first_header;
    ip->hop_limit = hop_limit;
    dp_store16(&ip->source, source);
    dp_store16(&ip->destination, first);
    start[link] = DP_PROTOCOL_ROUTING;
    memcpy(srh, &fixed, sizeof fixed);
    srh->next_header = next_header;
    dp_store16(&srh->segments[0], destination);
    dp_store16(&srh->segments[count - 1], first);
    for (size_t i = 1; i < count - 1; i++) {
        srh->segments[i] = model->segments[i];
        /* Keeps the compiler from calling memcpy, which costs more than a few segments do. */
        __asm__ volatile("");
    }
    DP_TRACE(worker, frame, "SRH inserted: segments left %u, next %s", model->segments_left,
             DP_ADDRESS_TEXT(&ip->destination));
}

/* Steers an IPv6 packet through segments; its own destination becomes the last. `size` is
 * insertion->size, for callers to whom it is a constant. */
DP_INLINE void dp_insert(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_insertion *insertion, size_t size) {
    if (dp_unlikely(!dp_hop_is_plain(frame) ||
                    dp_ipv6(frame)->next_header == DP_PROTOCOL_HOP_BY_HOP ||
                    frame->length + size > UINT16_MAX || !dp_has_room(worker, frame, size)))
        dp_insert_with_care(worker, frame, insertion);
    else
        dp_insert_after(worker, frame, insertion, size, sizeof(struct dp_ipv6),
                        offsetof(struct dp_ipv6, next_header));
}

DP_INLINE size_t dp_srh_size(size_t segments) {
    return sizeof(struct dp_srh) + segments * sizeof(union dp_address);
}
