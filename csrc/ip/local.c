/* Packets addressed to the router itself. */
#include "core/behaviour.h"
#include "core/checksum.h"
#include "ip/presence.h"

static void answer_echo(struct dp_worker *worker, struct dp_frame *frame) {
    union dp_address peer = dp_source(frame), asked = dp_destination(frame);
    bool shared = dp_is_multicast(&asked) || worker->actions[frame->action].flags & DP_ANYCAST;
    const union dp_address *own =
        shared ? dp_address_for(worker, &worker->ports[frame->port], frame->table, &peer) : &asked;
    if (!own || !dp_is_unicast(&peer) || dp_is_mapped(&peer) != dp_is_ipv4(frame)) {
        dp_drop(worker, frame, "bad_source");
        return;
    }
    size_t size = frame->length - frame->transport;
    struct dp_frame *reply = dp_make_ours(worker, frame, size);
    if (reply) {
        DP_TRACE(worker, frame, "answering the ping");
        struct dp_icmp *icmp = memcpy(reply->data, frame->data + frame->transport, size);
        icmp->type = dp_is_ipv6(frame) ? DP_ICMPV6_ECHO_REPLY : DP_ICMP_ECHO_REPLY;
        dp_icmp_wrap(worker, reply, own, &peer, DP_HOP_LIMIT);
        dp_answer(worker, reply);
    }
    dp_consume(worker, frame);
}

static uint32_t listener_of_error(const struct dp_tables *tables, const struct dp_frame *frame) {
    uint32_t any = tables->listeners[DP_PROTOCOL_ICMP];
    return any || dp_is_ipv4(frame) ? any : tables->listeners[DP_PROTOCOL_ICMPV6];
}

/* Features hear only from inside the domain. */
static uint32_t listener(const struct dp_worker *worker, const struct dp_frame *frame) {
    const struct dp_srh *srh = dp_routing(frame);
    const struct dp_tables *tables = worker->tables;
    const uint8_t protocol = frame->protocol;
    if (frame->table || frame->flags & DP_UNWRAPPED ||
        (frame->port != DP_NO_PORT && worker->ports[frame->port].external))
        return 0;
    if (srh && srh->type == DP_ROUTING_SRH) {
        uint32_t action = srh->tag ? tables->listeners[DP_PROTOCOL_ROUTING] : tables->untagged_srh;
        if (action)
            return action;
    }
    if (frame->flags & DP_FRAGMENT || (srh && srh->segments_left))
        return 0;
    if (protocol == (dp_is_ipv6(frame) ? DP_PROTOCOL_ICMPV6 : DP_PROTOCOL_ICMP))
        return listener_of_error(tables, frame);
    bool heard = dp_is_ipv6(frame) ? protocol != DP_PROTOCOL_ROUTING && protocol != DP_PROTOCOL_ICMP
                                   : protocol == DP_PROTOCOL_TCP || protocol == DP_PROTOCOL_UDP;
    return heard ? tables->listeners[protocol] : 0;
}

static void take_icmp(struct dp_worker *worker, struct dp_frame *frame) {
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    bool ipv6 = dp_is_ipv6(frame);
    if (!icmp)
        dp_drop(worker, frame, "truncated");
    else if (dp_checksum(icmp, frame->length - frame->transport, ipv6 ? dp_pseudo_sum(frame) : 0))
        dp_drop(worker, frame, "bad_checksum");
    else if (icmp->type == (ipv6 ? DP_ICMPV6_ECHO : DP_ICMP_ECHO) && dp_is_for_host(worker, frame))
        dp_drop(worker, frame, "for_host");
    else if (icmp->type == (ipv6 ? DP_ICMPV6_ECHO : DP_ICMP_ECHO))
        answer_echo(worker, frame);
    else if (ipv6 &&
             (icmp->type == DP_ICMPV6_SOLICITATION || icmp->type == DP_ICMPV6_ADVERTISEMENT))
        dp_discovery_receive(worker, frame);
    else if (ipv6 && icmp->type == DP_ICMPV6_MLD_QUERY)
        dp_mld_receive(worker, frame);
    else if (icmp->type < DP_ICMPV6_ECHO && listener(worker, frame))
        dp_apply(worker, frame, listener(worker, frame));
    else
        dp_drop(worker, frame, "unhandled_icmp");
}

void dp_deliver(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    const struct dp_srh *routing = dp_routing(frame);
    uint8_t protocol = frame->protocol;
    size_t for_us = routing && routing->segments_left ? frame->routing : frame->transport;
    if (dp_is_ipv6(frame) && !dp_accept_options(worker, frame, for_us))
        return;
    bool is_icmp = protocol == (dp_is_ipv6(frame) ? DP_PROTOCOL_ICMPV6 : DP_PROTOCOL_ICMP);
    bool is_routed = routing && routing->segments_left;
    if (frame->port == DP_NO_PORT && (is_icmp || !listener(worker, frame)))
        dp_drop(worker, frame, "sent_to_self");
    else if (is_routed && listener(worker, frame))
        dp_apply(worker, frame, listener(worker, frame));
    else if (is_routed) /* RFC 8754 section 4.3.2 */
        dp_reject(worker, frame, DP_BAD_FIELD, frame->routing + offsetof(struct dp_srh, type),
                  "not_a_sid");
    else if (frame->flags & DP_FRAGMENT)
        dp_drop(worker, frame, "fragment_to_router");
    else if (is_icmp)
        take_icmp(worker, frame);
    else if (listener(worker, frame))
        dp_apply(worker, frame, listener(worker, frame));
    else if (protocol == DP_PROTOCOL_TCP || protocol == DP_PROTOCOL_UDP)
        dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "closed_port");
    else if (protocol != DP_PROTOCOL_NONE &&
             (dp_is_ipv4(frame) || frame->transport == sizeof(struct dp_ipv6)))
        dp_reject(worker, frame, DP_BAD_NEXT_HEADER, offsetof(struct dp_ipv6, next_header),
                  "unknown_protocol");
    else
        dp_drop(worker, frame, "unknown_protocol");
}
DP_BEHAVIOUR(dp_ip_local, dp_deliver)

static bool is_joined(const union dp_address *group) {
    static const uint8_t all[15] = {0xff, 0x02}, solicited[13] = {0xff, 0x02, [11] = 1, 0xff};
    return !memcmp(group, solicited, sizeof solicited) ||
           (!memcmp(group, all, sizeof all) && (group->bytes[15] == 1 || group->bytes[15] == 2));
}

/* fe80::/10 and ff02::/16, whose meaning depends on the port. */
static void link_scope(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    const union dp_address *destination = &dp_ipv6(frame)->destination;
    if (!(frame->flags & (DP_HOP_COUNTED | DP_UNWRAPPED)) &&
        (is_joined(destination) || dp_port_has(&worker->ports[frame->port], destination)))
        dp_deliver(worker, frame, unused);
    else
        dp_drop(worker, frame, "link_scope");
}
DP_BEHAVIOUR(dp_ip_link_scope, link_scope)
