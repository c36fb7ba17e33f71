#include "core/behaviour.h"

__extension__ const bool dp_is_odd_ipv4_source[256] = DP_ODD_IPV4_SOURCES;

/* RFC 4291 section 2.5. */
bool dp_forward_checks_slow(struct dp_worker *worker, struct dp_frame *frame) {
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    bool ipv6 = dp_is_ipv6(frame);
    if (!dp_is_unicast(&source) || (ipv6 && dp_is_mapped(&source))) {
        dp_drop(worker, frame, "bad_source");
    } else if (frame->flags & DP_TO_GROUP && !dp_is_multicast(&destination)) {
        dp_drop(worker, frame, "unicast_in_broadcast");
    } else if (ipv6 ? dp_is_link_local(&source)
                    : source.bytes[12] == 169 && source.bytes[13] == 254) {
        dp_reject(worker, frame, DP_BEYOND_SCOPE, 0, "link_local_source");
    } else if ((ipv6 ? dp_ipv6(frame)->hop_limit : dp_ipv4(frame)->ttl) <= 1) {
        dp_reject(worker, frame, DP_TIME_EXCEEDED, 0, "hop_limit_exceeded");
    } else {
        dp_lower_hop_limit(frame);
        return true;
    }
    return false;
}

static void refuse(struct dp_worker *worker, struct dp_frame *frame, const struct dp_refusal *why) {
    dp_reject(worker, frame, why->error, 0, why->reason);
}
DP_BEHAVIOUR(dp_ip_refuse, refuse)

DP_INLINE void on_link(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_link *link) {
    if (!dp_count_hop(worker, frame))
        return;
    union dp_address destination = dp_destination(frame);
    dp_send_to_address(worker, frame, &worker->ports[link->port], &destination);
}
DP_BEHAVIOUR(dp_ip_on_link, on_link)

static void within_limit(struct dp_worker *worker, struct dp_frame *frame, const void *limit) {
    dp_apply(worker, frame, ((const struct dp_limit *)limit)->action);
}

static void limit(struct dp_worker *worker, struct dp_frame *frame, const struct dp_limit *route) {
    dp_fit(worker, frame, route->mtu, within_limit, route);
}
DP_BEHAVIOUR(dp_ip_limit, limit)

DP_INLINE bool is_open(struct dp_worker *worker, const struct dp_exit *way) {
    return way->next_hop ? dp_next_hop_is_open(worker, way->next_hop) : worker->ports[way->port].up;
}

DP_INLINE bool is_up(struct dp_worker *worker, const struct dp_multipath *paths, uint32_t index) {
    const struct dp_exit *way = &paths->exits[paths->paths[index].first_exit];
    if (way->port == DP_NO_PORT)
        return true;
    while (way->port != DP_NO_PORT && !is_open(worker, way))
        way++;
    return way->port != DP_NO_PORT;
}

/* Only the flows of a dead path move, and they spread over the others by weight. */
static uint32_t choose_again(struct dp_worker *worker, const struct dp_multipath *paths,
                             uint64_t hash, uint32_t dead) {
    uint32_t alive = 0;
    for (uint32_t i = 0; i < paths->count; i++)
        alive += is_up(worker, paths, i);
    uint32_t wanted = dp_choose(hash << 32, alive);
    for (uint32_t i = 0; i < paths->count; i++)
        if (is_up(worker, paths, i) && !wanted--)
            return paths->paths[i].action;
    return paths->backup ? paths->backup : dead;
}

DP_INLINE void multipath(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_multipath *paths) {
    uint64_t hash = dp_flow_hash(&worker->tables->path_key, frame);
    uint32_t index = dp_choose(hash, paths->count), action = paths->paths[index].action;
    dp_apply(worker, frame,
             dp_likely(is_up(worker, paths, index)) ? action
                                                    : choose_again(worker, paths, hash, action));
}
DP_BEHAVIOUR(dp_ip_multipath, multipath)
