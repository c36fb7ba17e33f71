/* What a behaviour is written with. */
#pragma once
#include "core/output.h"
#include "ip/ip.h"

enum { DP_PREFETCH_AHEAD = 4 };

/* Defines the dp_function `name`, which calls each(worker, frame, argument) for every frame. */
#define DP_BEHAVIOUR(name, each)                                                                   \
    void name(struct dp_worker *worker, struct dp_frame **frames, size_t count) {                  \
        for (size_t i = 0; i < count; i++) {                                                       \
            dp_prefetch(frames, i, count);                                                         \
            each(worker, frames[i], dp_argument(worker, frames[i]));                               \
        }                                                                                          \
    }

DP_INLINE void dp_prefetch(struct dp_frame **frames, size_t i, size_t count) {
    if (dp_likely(i + 2 * DP_PREFETCH_AHEAD < count)) {
        __builtin_prefetch(frames[i + 2 * DP_PREFETCH_AHEAD], 1);
        __builtin_prefetch(frames[i + DP_PREFETCH_AHEAD]->data, 1);
    }
}

/* What the behaviour's Python half prepared for the route that the frame matched. */
DP_INLINE const void *dp_argument(const struct dp_worker *worker, const struct dp_frame *frame) {
    return worker->actions[frame->action].argument;
}

void dp_enqueue_with_care(struct dp_worker *worker, struct dp_frame *frame, uint32_t action);
bool dp_count_odd_hop(struct dp_worker *worker, struct dp_frame *frame);

/* Whether an external port must refuse this IPv6 packet. */
bool dp_reaches_inside(const struct dp_worker *worker, const struct dp_frame *frame);

/* Sends on its way a frame that a plugin may have changed in any manner: it is parsed afresh, and
 * goes on from where the plugin is attached. */
void dp_continue(struct dp_worker *worker, struct dp_frame *frame);

/* Takes an Ethernet frame in as if frame->port had just received it, past the ingress hook. */
void dp_accept(struct dp_worker *worker, struct dp_frame *frame);

DP_INLINE void dp_lower_hop_limit(struct dp_frame *frame) {
    frame->flags |= DP_HOP_COUNTED;
    if (dp_is_ipv6(frame)) {
        dp_ipv6(frame)->hop_limit--;
        return;
    }
    /* RFC 1624 */
    struct dp_ipv4 *ip = dp_ipv4(frame);
    uint32_t checksum = (uint32_t)ip->checksum + htobe16(0x0100);
    ip->ttl--;
    ip->checksum = (uint16_t)(checksum + (checksum >= 0xffff));
}

/* Checks that an IP packet may be forwarded, and lowers its hop limit unless that is done.
 * False if the frame is gone. */
DP_INLINE bool dp_count_hop(struct dp_worker *worker, struct dp_frame *frame) {
    if (frame->flags & DP_HOP_COUNTED)
        return true;
    bool odd;
    if (dp_likely(dp_is_ipv6(frame))) {
        uint8_t first = dp_ipv6(frame)->source.bytes[0];
        odd = dp_ipv6(frame)->hop_limit <= 1 || first == 0 || first >= 0xfe;
    } else {
        uint32_t first = be32toh(dp_ipv4(frame)->source) >> 24;
        odd =
            dp_ipv4(frame)->ttl <= 1 || first == 0 || first == 127 || first == 169 || first >= 224;
    }
    if (dp_unlikely(odd || frame->flags & DP_TO_GROUP))
        return dp_count_odd_hop(worker, frame);
    dp_lower_hop_limit(frame);
    return true;
}

DP_INLINE void dp_enqueue(struct dp_worker *worker, struct dp_frame *frame, uint32_t action) {
    const struct dp_action *chosen = &worker->actions[action];
    if (dp_unlikely(frame->flags & chosen->attention || frame->steps >= DP_MAX_STEPS)) {
        dp_enqueue_with_care(worker, frame, action);
        return;
    }
    frame->steps++;
    frame->action = action;
    dp_queue_add(&worker->behaviours[chosen->behaviour].queue, frame);
}

DP_INLINE void dp_apply(struct dp_worker *worker, struct dp_frame *frame, uint32_t action) {
    const struct dp_action *chosen = &worker->actions[action];
    DP_TRACE(worker, frame, "%s", chosen->label);
    if (!chosen->next_hop)
        dp_enqueue(worker, frame, action);
    else if (dp_likely(dp_count_hop(worker, frame)))
        dp_send(worker, frame, worker->next_hops[chosen->next_hop]);
}

DP_INLINE uint32_t dp_lookup(const struct dp_worker *worker, const struct dp_frame *frame) {
    return dp_likely(dp_is_ipv6(frame))
               ? dp_lpm_ipv6(&worker->tables->ipv6, &dp_ipv6(frame)->destination)
               : dp_lpm_ipv4(&worker->tables->ipv4, dp_ipv4(frame)->destination);
}

/* Looks up the destination of a frame whose description is true. */
DP_INLINE void dp_route(struct dp_worker *worker, struct dp_frame *frame) {
    dp_apply(worker, frame, dp_lookup(worker, frame));
}
