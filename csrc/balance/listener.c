/* What comes to the router's own addresses for its balancer or its agents. */
#include "balance/probing.h"

static uint32_t agent_at(const struct dp_lpm *agents, const struct dp_frame *frame) {
    union dp_address address = dp_destination(frame);
    return dp_lpm_ipv6(agents, &address);
}

static bool is_vip(const struct dp_worker *worker, const union dp_address *address) {
    return dp_find_vip(worker, address);
}

/* Only the first worker looks at health checks. */
static void answer_probe(struct dp_worker *worker, struct dp_frame *frame) {
    if (worker->index)
        dp_hand_over(worker, frame, 0);
    else
        dp_take_answer(worker, frame, NULL);
}

static bool is_for_balancer(const struct dp_frame *frame) {
    const struct dp_udp *udp = dp_gue_udp(frame);
    const struct dp_srh *srh = dp_routing(frame);
    struct dp_frame inner;
    if (udp) {
        const struct dp_gue *gue = (const void *)(udp + 1);
        srh = dp_find_carried(frame, &inner) && !gue->variant_length ? (void *)(gue + 1) : NULL;
    }
    return srh && be16toh(srh->tag) >> 8 >= DP_CREATE;
}

static void take(struct dp_worker *worker, struct dp_frame *frame, const struct dp_lpm *agents) {
    union dp_address source = dp_source(frame);
    if (dp_gue_udp(frame) && is_vip(worker, &source))
        answer_probe(worker, frame);
    else if (!is_for_balancer(frame) && agent_at(agents, frame))
        dp_apply(worker, frame, agent_at(agents, frame));
    else if (!is_for_balancer(frame) && frame->protocol == DP_PROTOCOL_UDP && !frame->routing)
        dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "closed_port");
    else
        dp_take_report(worker, frame);
}
DP_BEHAVIOUR(dp_balance_listen, take)

/* RFC 2003 section 4, and RFC 2473 section 8. A server that refuses the tunnel itself may only be
 * restarting its agent, and an error would end the client's attempt to connect. */
static void relay_error(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_frame *quote, struct dp_frame *inner) {
    enum { UNREACHABLE = 3, TOO_BIG = 4 };
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    const bool ipv6 = dp_is_ipv6(frame);
    const uint32_t mtu = be32toh(icmp->value) & (ipv6 ? UINT32_MAX : UINT16_MAX);
    const uint32_t overhead = (uint32_t)(inner->data - quote->data);
    const union dp_address from = dp_source(frame), server = dp_destination(quote);
    const union dp_address own = dp_destination(frame), client = dp_source(inner);
    inner->flags |= frame->flags & DP_TRACED;
    inner->port = frame->port;
    inner->trace = frame->trace;
    inner->steps = frame->steps;
    if (ipv6 ? icmp->type == DP_ICMPV6_TOO_BIG
             : icmp->type == UNREACHABLE && icmp->code == TOO_BIG) {
        if (mtu > overhead)
            dp_report(worker, inner, DP_TOO_BIG, mtu - overhead);
    } else if (!dp_same(&from, &server) && !dp_same(&client, &own)) {
        dp_report(worker, inner, DP_HOST_UNREACHABLE, 0);
    }
    dp_consume(worker, frame);
}

static void take_error(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_lpm *agents) {
    struct dp_frame quote, inner;
    if (dp_is_icmp_error(frame) && dp_parse_error(frame, &quote) && !quote.routing) {
        union dp_address own = dp_destination(frame), source = dp_source(&quote);
        union dp_address vip = dp_destination(&quote);
        if (dp_same(&own, &source) && quote.protocol == DP_PROTOCOL_UDP && is_vip(worker, &vip)) {
            answer_probe(worker, frame);
            return;
        }
        if (dp_same(&own, &source) && dp_find_carried(&quote, &inner)) {
            vip = dp_destination(&inner);
            bool is_message = quote.protocol == DP_PROTOCOL_UDP &&
                              !quote.data[quote.transport + sizeof(struct dp_udp)];
            if (is_vip(worker, &vip) || (is_message && agent_at(agents, frame))) {
                relay_error(worker, frame, &quote, &inner);
                return;
            }
        }
    }
    uint32_t other = dp_is_ipv6(frame) ? worker->tables->listeners[DP_PROTOCOL_ICMPV6] : 0;
    if (other)
        dp_apply(worker, frame, other);
    else
        dp_drop(worker, frame, "unhandled_icmp");
}
DP_BEHAVIOUR(dp_balance_error, take_error)
