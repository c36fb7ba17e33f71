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

/* For a frame with room, whose first `before` bytes stay in front of the SRH. `link` is the offset
 * of the last Next Header among them. */
DP_INLINE void dp_insert_after(struct dp_worker *worker, struct dp_frame *frame,
                               const struct dp_insertion *insertion, size_t before, size_t link) {
    const struct dp_srh *model = (const void *)insertion->srh;
    size_t size = insertion->size, payload = frame->length + size - sizeof(struct dp_ipv6);
    uint8_t *old = frame->data, *start = dp_push(frame, size);
    struct dp_ipv6 *ip = (void *)start, header = *(struct dp_ipv6 *)old;
    struct dp_srh *srh = (void *)(start + before);
    uint8_t next_header = old[link];

    if (before > sizeof header)
        memmove(ip + 1, old + sizeof header, before - sizeof header);
    *ip = header;
    start[link] = DP_PROTOCOL_ROUTING;
    ip->payload_length = htobe16((uint16_t)payload);
    ip->destination = model->segments[model->segments_left];
    *srh = *model;
    srh->next_header = next_header;
    srh->segments[0] = header.destination;
    for (size_t i = 1, count = size / sizeof(union dp_address); i < count; i++) {
        srh->segments[i] = model->segments[i];
        /* Keeps the compiler from calling memcpy, which costs more than a few segments do. */
        __asm__ volatile("");
    }

    frame->routing = (uint16_t)before;
    frame->transport += (uint16_t)size;
    *(frame->outer ? &frame->outer : &frame->inserted) += (uint16_t)size;
    DP_TRACE(worker, frame, "SRH inserted: segments left %u, next %s", model->segments_left,
             DP_ADDRESS_TEXT(&ip->destination));
    dp_apply(worker, frame, insertion->onward);
}

/* Steers an IPv6 packet through segments; its own destination becomes the last. */
DP_INLINE void dp_insert(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_insertion *insertion) {
    if (dp_unlikely(!dp_count_hop(worker, frame)))
        return;
    if (dp_unlikely(dp_ipv6(frame)->next_header == DP_PROTOCOL_HOP_BY_HOP ||
                    frame->length + insertion->size > UINT16_MAX ||
                    !dp_has_room(worker, frame, insertion->size)))
        dp_insert_with_care(worker, frame, insertion);
    else
        dp_insert_after(worker, frame, insertion, sizeof(struct dp_ipv6),
                        offsetof(struct dp_ipv6, next_header));
}
