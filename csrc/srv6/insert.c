#include "core/offload.h"
#include "srv6/srv6.h"

void dp_insert_with_care(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    const struct dp_insertion *insertion = argument;
    const size_t header = sizeof(struct dp_ipv6);
    if (!dp_count_hop(worker, frame))
        return;
    bool overflows = frame->length + insertion->size > UINT16_MAX;
    if (overflows && frame->flags & DP_GSO)
        dp_to_wire(worker, frame, dp_insert_with_care, insertion);
    else if (overflows)
        dp_reject(worker, frame, DP_TOO_BIG, UINT16_MAX - insertion->size, "too_big");
    else if (!dp_has_room(worker, frame, insertion->size))
        dp_drop(worker, frame, "no_headroom");
    else if (dp_ipv6(frame)->next_header == DP_PROTOCOL_HOP_BY_HOP) /* RFC 8200 4.1: stays first */
        dp_insert_after(worker, frame, insertion, insertion->size,
                        header + dp_extension_size(frame->data + header),
                        header + offsetof(struct dp_extension, next_header));
    else
        dp_insert_after(worker, frame, insertion, insertion->size, header,
                        offsetof(struct dp_ipv6, next_header));
}

DP_INLINE void insert(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_insertion *insertion) {
    dp_insert(worker, frame, insertion, insertion->size);
}
DP_BEHAVIOUR(dp_srv6_insert, insert)
