/* What a behaviour is written with. */
#pragma once
#include "core/output.h"
#include "ip/ip.h"

#define DP_LOOK_UP UINT32_MAX

/* Defines the dp_function `name`, which calls each(worker, frame, argument) for every frame. */
#define DP_BEHAVIOUR(name, each)                                                                   \
    void name(struct dp_worker *worker, struct dp_frame **dp_frames, size_t dp_total) {            \
        for (size_t dp_at = 0; dp_at < dp_total; dp_at++) {                                        \
            each(worker, dp_frames[dp_at], dp_argument(worker, dp_frames[dp_at]));                 \
        }                                                                                          \
    }

/* What the behaviour's Python half prepared for the route that the frame matched. */
DP_INLINE const void *dp_argument(const struct dp_worker *worker, const struct dp_frame *frame) {
    return worker->actions[frame->action].argument;
}

bool dp_forward_checks_slow(struct dp_worker *worker, struct dp_frame *frame);

/* Whether an external port must refuse this IPv6 packet. */
bool dp_reaches_inside(const struct dp_worker *worker, const struct dp_frame *frame);

/* Sends on its way a frame that a plugin may have changed in any manner: it is parsed afresh, and
 * goes on from where the plugin is attached. */
void dp_continue(struct dp_worker *worker, struct dp_frame *frame);

/* Takes an Ethernet frame in as if frame->port had just received it, past the ingress hook. */
void dp_accept(struct dp_worker *worker, struct dp_frame *frame);

/* RFC 1624 */
DP_INLINE void dp_lower_ttl(struct dp_ipv4 *ip) {
    uint32_t checksum = (uint32_t)ip->checksum + htobe16(0x0100);
    ip->ttl--;
    ip->checksum = (uint16_t)(checksum + (checksum >= 0xffff));
}

DP_INLINE void dp_lower_hop_limit(struct dp_frame *frame) {
    frame->flags |= DP_HOP_COUNTED;
    if (dp_likely(dp_is_ipv6(frame)))
        dp_ipv6(frame)->hop_limit--;
    else
        dp_lower_ttl(dp_ipv4(frame));
}

/* By a source's first byte. RFC 3927 section 2.7; RFC 1812 sections 5.3.4 and 5.3.7. */
extern const bool dp_is_odd_ipv4_source[256];
#define DP_ODD_IPV4_SOURCES {[0] = true, [127] = true, [169] = true, [224 ... 255] = true}

DP_INLINE bool dp_ipv4_hop_is_plain(const struct dp_ipv4 *ip) {
    return dp_likely(ip->ttl > 1) && dp_likely(!dp_is_odd_ipv4_source[*(uint8_t *)&ip->source]);
}

DP_INLINE bool dp_ipv6_hop_is_plain(const struct dp_ipv6 *ip) {
    return dp_likely(ip->hop_limit > 1) && dp_likely((uint8_t)(ip->source.bytes[0] - 1) < 0xfd);
}

/* False for the few packets that dp_forward_checks_slow has to look at. */
DP_INLINE bool dp_hop_is_plain(const struct dp_frame *frame) {
    if (dp_unlikely(frame->flags & DP_TO_GROUP))
        return false;
    if (dp_likely(dp_is_ipv6(frame)))
        return dp_ipv6_hop_is_plain(dp_ipv6(frame));
    return dp_ipv4_hop_is_plain(dp_ipv4(frame));
}

/* Checks that an IP packet may be forwarded, and lowers its hop limit unless that is done.
 * False if the frame is gone. */
DP_INLINE bool dp_count_hop(struct dp_worker *worker, struct dp_frame *frame) {
    if (frame->flags & DP_HOP_COUNTED)
        return true;
    if (dp_unlikely(!dp_hop_is_plain(frame)))
        return dp_forward_checks_slow(worker, frame);
    dp_lower_hop_limit(frame);
    return true;
}

/* Passes a frame on to an action. That happens after the batch, for all its frames together. */
DP_INLINE void dp_apply(struct dp_worker *worker, struct dp_frame *frame, uint32_t action) {
    frame->action = action;
    dp_queue_add(&worker->pending, frame);
}

/* The same for a packet whose hop is counted. It leaves at once if it can, and overtakes none. */
DP_INLINE void dp_apply_now(struct dp_worker *worker, struct dp_frame *frame, uint32_t action) {
    uint32_t next_hop = dp_likely(action != DP_LOOK_UP) ? worker->actions[action].next_hop : 0;
    if (dp_likely(next_hop) && dp_likely(!worker->pending.count) &&
        dp_likely(dp_leaves_plainly(frame, worker->next_hops[next_hop])))
        dp_send_plainly(frame, worker->next_hops[next_hop]);
    else
        dp_apply(worker, frame, action);
}

/* Where such a packet can leave at once, if it is on the `fast_path`; or NULL. */
DP_INLINE const struct dp_neighbour *dp_ready_neighbour(const struct dp_worker *worker,
                                                        uint32_t action, size_t length) {
    uint32_t next_hop = dp_likely(action != DP_LOOK_UP) ? worker->actions[action].next_hop : 0;
    if (dp_unlikely(!next_hop) || dp_unlikely(worker->pending.count))
        return NULL;
    const struct dp_neighbour *neighbour = worker->next_hops[next_hop];
    return dp_takes_length(neighbour, length) ? neighbour : NULL;
}

/* Counts the hop of a packet on the `fast_path`, and sends it to a neighbour that is ready. */
DP_INLINE void dp_forward_plainly(struct dp_frame *frame, const struct dp_neighbour *neighbour,
                                  bool ipv6) {
    uint8_t *ip = frame->data;
    dp_send_from(frame, neighbour, ip, ipv6 ? DP_ETHERTYPE_IPV6 : DP_ETHERTYPE_IPV4);
    if (ipv6)
        ((struct dp_ipv6 *)ip)->hop_limit--;
    else
        dp_lower_ttl((void *)ip);
}

/* Which frames a loop may meet. */
enum dp_family { DP_ANY_FRAME, DP_IPV6, DP_IPV4, DP_BOTH_FAMILIES };

/* For frames that are on the `fast_path`: dp_route, with fewer tests. */
void dp_route_fast_path(struct dp_worker *worker, struct dp_frame **frames, size_t count,
                        enum dp_family family);

/* Passes on a frame, whose description must be true, to the route for its destination. */
DP_INLINE void dp_route(struct dp_worker *worker, struct dp_frame *frame) {
    dp_apply(worker, frame, DP_LOOK_UP);
}

DP_INLINE uint32_t dp_lookup_in(const struct dp_fib *fib, const struct dp_frame *frame) {
    return dp_likely(dp_is_ipv6(frame)) ? dp_lpm_ipv6(&fib->ipv6, &dp_ipv6(frame)->destination)
                                        : dp_lpm_ipv4(&fib->ipv4, dp_ipv4(frame)->destination);
}

/* In the sender's table; but a header that this router has put in front goes by the main one. */
DP_INLINE uint32_t dp_lookup(const struct dp_tables *tables, const struct dp_frame *frame) {
    if (dp_unlikely(frame->table) && !frame->outer)
        return dp_lookup_in(&tables->fibs[frame->table], frame);
    return dp_lookup_in(&tables->fibs[0], frame);
}
