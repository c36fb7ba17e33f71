/* SRH insertion, as Linux does it. */
#pragma once
#include "srv6/hmac.h"

enum { DP_MAX_SEGMENTS = 64 };

struct dp_insertion {
    const uint8_t *srh; /* whole, but for its Next Header, its segment 0 and its HMAC */
    uint32_t onward;    /* the action of the first segment, looked up ahead of time */
    uint16_t size;
    bool has_tlvs;
    const struct dp_hmac_key *key; /* or NULL */
};

void dp_srv6_insert(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Takes the SRH that was inserted here out of an ICMP error on its way to the sender. */
void dp_srv6_passing_error(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "core/behaviour.h"

/* Steers any IPv6 packet through segments; its own destination becomes the last. */
void dp_insert_with_care(struct dp_worker *worker, struct dp_frame *frame, const void *insertion);

/* Puts a copy of `model` into a frame that has room for it, and changes nothing else. */
struct dp_srh *dp_put_srh(struct dp_frame *frame, const void *model);

DP_INLINE void dp_note_insertion(struct dp_frame *frame, size_t size) {
    if (frame->outer)
        frame->outer += (uint16_t)size;
    else
        frame->inserted += (uint16_t)size;
}

DP_INLINE void dp_insert_plainly(struct dp_worker *worker, struct dp_frame *frame,
                                 const struct dp_insertion *insertion, size_t size, size_t left,
                                 bool fast_path) {
    /* All is read first: a load that follows a store to the frame may have to wait for it. */
    const struct dp_srh *model = (const void *)insertion->srh;
    const struct dp_ipv6 *old = dp_ipv6(frame);
    const size_t count = size / sizeof(union dp_address);
    dp_bytes16 first = dp_load16(&model->segments[left]);
    dp_bytes16 source = dp_load16(&old->source), destination = dp_load16(&old->destination);
    uint64_t fixed;
    memcpy(&fixed, model, sizeof fixed);
    uint32_t version_class_label = old->version_class_label, onward = insertion->onward;
    uint8_t next_header = old->next_header;
    uint8_t hop_limit = old->hop_limit - (fast_path || !(frame->flags & DP_HOP_COUNTED));
    uint16_t payload = (uint16_t)(frame->length + size - sizeof *old);

    const struct dp_neighbour *neighbour =
        fast_path ? dp_ready_neighbour(worker, onward, frame->length + size) : NULL;
    struct dp_ipv6 *ip = (void *)(frame->data - size);
    if (dp_likely(neighbour)) { /* nothing will read the rest of the frame's description */
        dp_send_from(frame, neighbour, (uint8_t *)ip, DP_ETHERTYPE_IPV6);
    } else {
        frame->flags |= DP_HOP_COUNTED;
        frame->routing = sizeof *old;
        frame->transport += (uint16_t)size;
        dp_note_insertion(frame, size);
        dp_push(frame, size);
    }

    struct dp_srh *srh = (void *)(ip + 1);
    ip->version_class_label = version_class_label;
    ip->payload_length = htobe16(payload);
    ip->next_header = DP_PROTOCOL_ROUTING;
    ip->hop_limit = hop_limit;
    dp_store16(&ip->source, source);
    dp_store16(&ip->destination, first);
    memcpy(srh, &fixed, sizeof fixed);
    srh->next_header = next_header;
    dp_store16(&srh->segments[0], destination);
    dp_store16(&srh->segments[left], first);
    for (size_t i = left + 1; i < count; i++)
        dp_store16(&srh->segments[i], dp_load16(&model->segments[i]));
    for (size_t i = 1; i < left; i++) {
        srh->segments[i] = model->segments[i];
        /* Keeps the compiler from calling memcpy, which costs more than a few segments do. */
        __asm__ volatile("");
    }
    if (!neighbour)
        dp_apply_now(worker, frame, onward);
}

/* dp_insert_with_care, but faster, for an SRH without TLVs. `size` and `left` are its size and its
 * Segments Left, which to some callers are constants. The frame must be as its behaviour got it. */
DP_INLINE void dp_insert(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_insertion *insertion, size_t size, size_t left) {
    if (dp_likely(frame->fast_path))
        dp_insert_plainly(worker, frame, insertion, size, left, true);
    else if (dp_unlikely(!dp_hop_is_plain(frame) || frame->flags & DP_TRACED ||
                         dp_ipv6(frame)->next_header == DP_PROTOCOL_HOP_BY_HOP ||
                         frame->length + size > UINT16_MAX || !dp_has_room(worker, frame, size)))
        dp_insert_with_care(worker, frame, insertion);
    else
        dp_insert_plainly(worker, frame, insertion, size, left, false);
}

DP_INLINE void dp_insert_any(struct dp_worker *worker, struct dp_frame *frame,
                             const struct dp_insertion *insertion) {
    if (dp_unlikely(insertion->has_tlvs))
        dp_insert_with_care(worker, frame, insertion);
    else
        dp_insert(worker, frame, insertion, insertion->size,
                  insertion->size / sizeof(union dp_address) - 1);
}

/* Whether `size` more bytes can go in front. If not, the frame is gone, or has been cut into
 * segments for `again`. */
bool dp_make_way(struct dp_worker *worker, struct dp_frame *frame, size_t size, dp_then again,
                 const void *context);

DP_INLINE size_t dp_srh_size(size_t segments) {
    return sizeof(struct dp_srh) + segments * sizeof(union dp_address);
}
