/* How a frame goes on from a plugin, in whatever language that is written. */
#pragma once
#include "core/behaviour.h"

DP_INLINE bool dp_is_at_hook(const struct dp_frame *frame) {
    return frame->flags & (DP_INGRESS | DP_EGRESS);
}

DP_INLINE bool dp_is_at_ethertype(const struct dp_frame *frame) {
    return !dp_is_at_hook(frame) && !dp_is_ip(frame);
}

/* The plugin may have changed an inserted SRH, so it can no longer be taken out again. */
DP_INLINE void dp_leave_plugin(struct dp_frame *frame) {
    frame->link_length = 0;
    if (dp_unlikely(frame->inserted) || dp_unlikely(frame->flags & DP_BRIDGED)) {
        frame->grown += frame->inserted;
        frame->inserted = 0;
        frame->flags &= ~DP_BRIDGED;
    }
}

/* The action for a parsed frame that leaves a plugin. */
uint32_t dp_look_up_onward(const struct dp_worker *worker, const struct dp_frame *frame);

/* dp_continue, for a frame that needs no parsing: its lengths and its chain of headers are as they
 * came, and its IPv4 checksum is right. It is looked up only if it has a `new_destination`. */
DP_INLINE void dp_pass(struct dp_worker *worker, struct dp_frame *frame, bool new_destination) {
    const struct dp_action *action = &worker->actions[frame->action];
    if (dp_unlikely(!(action->flags & (DP_PASSES_ON | DP_SID)))) {
        dp_continue(worker, frame);
        return;
    }
    uint32_t next = new_destination || dp_unlikely(!(action->flags & DP_PASSES_ON))
                        ? dp_look_up_onward(worker, frame)
                        : action->next;
    const struct dp_neighbour *neighbour = dp_likely(frame->fast_path) && dp_hop_is_plain(frame)
                                               ? dp_ready_neighbour(worker, next, frame->length)
                                               : NULL;
    if (dp_likely(neighbour)) {
        dp_forward_plainly(frame, neighbour, dp_is_ipv6(frame));
    } else {
        dp_leave_plugin(frame);
        dp_apply(worker, frame, next);
    }
}

/* dp_continue, for a frame whose length may have changed. At an ethertype it is a whole frame. */
void dp_go_on(struct dp_worker *worker, struct dp_frame *frame, size_t former_length);

/* Puts an Ethernet frame that a plugin has made on a port. */
void dp_send_frame(struct dp_worker *worker, struct dp_frame *frame, uint16_t port);

/* Hands frames to the workers that own their flows. Returns how many are left in `frames`. */
size_t dp_keep_own_flows(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Notes a packet's addresses and ports before a plugin may translate them, since its sender accepts
 * only errors that quote those. The second puts them back, in a parsed frame. */
void dp_remember_originals(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_recall_original(struct dp_worker *worker, struct dp_frame *frame);
