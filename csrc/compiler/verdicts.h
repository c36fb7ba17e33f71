/* How a compiled plugin ends. These return true, so that `return` can have them. */
#pragma once
#include "compiler/changes.h"

__attribute__((cold)) void dp_drop_raised(struct dp_worker *worker, struct dp_frame *frame,
                                          struct dp_list copies, const char *cause);

DP_INLINE bool dp_raise(struct dp_layers *p, const char *cause) {
    dp_drop_raised(p->worker, p->frame, p->copies, cause);
    return true;
}

DP_INLINE bool dp_refuse(struct dp_layers *p, const char *reason) {
    dp_drop(p->worker, p->frame, reason);
    return true;
}

void dp_pass_slowly(struct dp_worker *worker, struct dp_frame *frame, bool new_destination);

/* For a packet that keeps its route. False if it needs more than to be sent to the next hop. */
DP_INLINE bool dp_leave_at_once(struct dp_layers *p) {
    struct dp_frame *frame = p->frame;
    const bool is_ipv4 = p->masks[DP_ROLE_IP];
    if (dp_unlikely(!p->neighbour) || dp_unlikely(!frame->fast_path) ||
        dp_unlikely(p->worker->pending.count) ||
        dp_unlikely(frame->length > p->neighbour->port->plain_mtu) ||
        (p->changes & DP_NEW_HOP && !(is_ipv4 ? dp_ipv4_hop_is_plain((void *)p->data)
                                              : dp_ipv6_hop_is_plain((void *)p->data))))
        return false;
    dp_forward_plainly(frame, p->neighbour, !is_ipv4);
    return true;
}

/* For a list that is finished. */
DP_INLINE bool dp_let_through(struct dp_layers *p, bool link) {
    struct dp_frame *frame = p->frame;
    const bool resized = p->changes & DP_NEW_SRH_SIZE;
    if (link || p->changes & (p->simple ? DP_NEW_STRUCTURE : DP_NEW_FIELD) ||
        (resized && dp_unlikely(frame->outer))) {
        dp_go_on(p->worker, frame, p->former_length);
        return true;
    }
    if (resized) {
        frame->transport += (uint16_t)(frame->length - p->former_length);
        frame->grown += frame->length > p->former_length ? frame->length - p->former_length : 0;
    }
    if (!p->simple || p->changes & DP_NEW_DESTINATION || !dp_leave_at_once(p))
        dp_pass_slowly(p->worker, frame, p->changes & DP_NEW_DESTINATION);
    return true;
}

DP_INLINE bool dp_send_layers(struct dp_layers *p, int64_t port) {
    dp_send_frame(p->worker, p->frame, (uint16_t)port);
    return true;
}

/* Gives `copy` a frame of its own, which `p` frees if it raises. */
bool dp_copy_layers(struct dp_layers *copy, struct dp_layers *p);
