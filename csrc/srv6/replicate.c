#include "srv6/replicate.h"

/* Of a frame's steps. SIDs of one router that feed each other would otherwise copy without end. */
enum { REPLICATION_STEPS = 8 };

static void send_down(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_branch *branch) {
    memcpy(&dp_ipv6(frame)->destination, branch->sid, sizeof branch->sid);
    DP_TRACE(worker, frame, "copy for %s", DP_ADDRESS_TEXT(&dp_ipv6(frame)->destination));
    if (branch->path.size)
        dp_encapsulate(worker, frame, &branch->path);
    else
        dp_apply(worker, frame, branch->path.onward);
}

static void send_to_hosts(struct dp_worker *worker, struct dp_frame *frame,
                          const struct dp_replication *state, uint16_t except,
                          void (*send)(struct dp_worker *, struct dp_frame *, struct dp_port *)) {
    for (size_t i = 0; i < state->port_count; i++) {
        struct dp_frame *copy = state->ports[i] == except ? NULL : dp_clone(worker, frame);
        if (copy)
            send(worker, copy, &worker->ports[state->ports[i]]);
    }
    dp_consume(worker, frame);
}

/* A segment behind the Replication SID says what the leaf is to do. It must be the last, and ours.
 */
static void use_context(struct dp_worker *worker, struct dp_frame *frame) {
    const struct dp_srh *srh = dp_routing(frame);
    uint32_t action =
        srh->segments_left == 1 ? dp_lpm_ipv6(&worker->tables->fibs[0].ipv6, &srh->segments[0]) : 0;
    if (!(worker->actions[action].flags & DP_SID)) {
        dp_drop(worker, frame, "unknown_context");
        return;
    }
    dp_next_segment(worker, frame);
    dp_apply(worker, frame, action);
}

static void deliver(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_replication *state) {
    /* If the tunnel began here, the sender's link has seen the packet already. */
    uint16_t except = frame->outer ? frame->port : DP_NO_PORT;
    if (dp_has_segments_left(frame)) {
        use_context(worker, frame);
    } else if (frame->protocol == DP_PROTOCOL_ETHERNET && state->port_count) {
        if (dp_unwrap_ethernet(worker, frame))
            send_to_hosts(worker, frame, state, except, dp_cross_connect);
    } else if (dp_unwrap(worker, frame, DP_IPV6_PAYLOAD | DP_IPV4_PAYLOAD)) {
        union dp_address destination = dp_destination(frame);
        frame->table = state->table;
        if (!state->port_count || !dp_is_multicast(&destination))
            dp_apply(worker, frame, dp_lookup_in(&worker->tables->fibs[state->table], frame));
        else if (dp_count_hop(worker, frame))
            send_to_hosts(worker, frame, state, except, dp_send_to_group);
    }
}

/* Section 2.2.1. */
static void replicate(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_replication *state) {
    frame->flags |= DP_REPLICA;
    frame->steps += REPLICATION_STEPS;
    if (dp_ipv6(frame)->hop_limit < state->threshold) {
        dp_drop(worker, frame, "below_hop_limit_threshold");
        return;
    }
    if (dp_has_segments_left(frame) && dp_routing(frame)->type != DP_ROUTING_SRH) {
        dp_drop(worker, frame, "unknown_routing_type");
        return;
    }
    if (!dp_count_hop(worker, frame) || !dp_check_srh(worker, frame, &state->keyring))
        return;
    for (size_t i = 0; i < state->branch_count; i++) {
        bool last = i + 1 == state->branch_count && !state->leaf;
        struct dp_frame *copy = last ? frame : dp_clone(worker, frame);
        if (copy)
            send_down(worker, copy, &state->branches[i]);
    }
    if (state->leaf)
        deliver(worker, frame, state);
}
DP_BEHAVIOUR(dp_srv6_replicate, replicate)
