/* From a received Ethernet frame to its first action, and from one action to the next. */
#include "core/behaviour.h"
#include "core/offload.h"
#include "core/parse.h"

static bool is_internal(const struct dp_worker *worker, const union dp_address *address) {
    return dp_lpm_ipv6(&worker->tables->internal, address) == 1;
}

/* RFC 8754 section 5.1. Later segments count too, since any host inside may forward to them; and
 * so do earlier ones, since they tell who has sent the packet. */
bool dp_reaches_inside(const struct dp_worker *worker, const struct dp_frame *frame) {
    if (is_internal(worker, &dp_ipv6(frame)->destination) || frame->flags & DP_MANY_ROUTES)
        return true;

    const struct dp_srh *srh = dp_routing(frame);
    if (!srh)
        return false;
    if (srh->type != DP_ROUTING_SRH || !dp_srh_is_sound(srh))
        return srh->segments_left;
    for (size_t i = 0; i <= srh->last_entry; i++)
        if (is_internal(worker, &srh->segments[i]))
            return true;
    return false;
}

DP_INLINE const char *parse_network(struct dp_frame *frame) {
    size_t length = frame->length;
    const char *fault = dp_likely(dp_is_ipv6(frame)) ? dp_parse_ipv6(frame)
                        : dp_is_ipv4(frame)          ? dp_parse_ipv4(frame)
                                                     : NULL;
    if (dp_unlikely(frame->flags & (DP_PARTIAL | DP_GSO)) && !fault)
        fault = dp_offload_check(frame, length - frame->length);
    return fault;
}

DP_INLINE const char *parse_for_port(struct dp_frame *frame, const struct dp_port *port) {
    const struct dp_ethernet *ethernet = (void *)frame->data;
    uint16_t vlan;
    const char *fault = dp_parse_link(frame, &vlan);
    if (dp_unlikely(fault))
        return fault;
    if (dp_unlikely(vlan != port->vlan))
        return "other_vlan";
    if (dp_unlikely(memcmp(ethernet->destination, port->mac, sizeof port->mac)) && !port->any_mac) {
        if (!(ethernet->destination[0] & 1))
            return "other_mac";
        frame->flags |= DP_TO_GROUP;
    }
    return parse_network(frame);
}

static void apply_ethertype(struct dp_worker *worker, struct dp_frame *frame, bool external) {
    const struct dp_tables *tables = worker->tables;
    for (size_t i = 0; i < tables->ethertype_count; i++) {
        if (tables->ethertypes[i].ethertype != frame->ethertype)
            continue;
        uint32_t action = tables->ethertypes[i].action;
        if (external && worker->actions[action].flags & DP_INTERNAL)
            dp_drop(worker, frame, "domain_edge");
        else
            dp_apply(worker, frame, action);
        return;
    }
    dp_drop(worker, frame, "unknown_ethertype");
}

static bool is_watched_error(const struct dp_worker *worker, const struct dp_frame *frame) {
    const struct dp_icmp *icmp = dp_transport(frame, sizeof *icmp);
    return worker->tables->passing_errors && dp_is_ipv6(frame) && icmp &&
           icmp->type < DP_ICMPV6_ECHO;
}

DP_INLINE void accept(struct dp_worker *worker, struct dp_frame *frame,
                      const struct dp_port *port) {
    const char *fault = parse_for_port(frame, port);
    if (dp_unlikely(fault)) {
        dp_drop(worker, frame, fault);
        return;
    }
    if (!dp_is_ipv6(frame) && !dp_is_ipv4(frame)) {
        apply_ethertype(worker, frame, port->external);
        return;
    }
    if (dp_unlikely(frame->flags & DP_TRACED))
        dp_trace_packet(worker, frame);
    if (port->external && dp_is_ipv6(frame) && dp_reaches_inside(worker, frame))
        dp_drop(worker, frame, "domain_edge");
    else if (dp_unlikely(port->hooks.divert))
        dp_apply(worker, frame, port->hooks.divert);
    else if (dp_unlikely(frame->protocol == DP_PROTOCOL_ICMPV6) && is_watched_error(worker, frame))
        dp_apply(worker, frame, worker->tables->passing_errors);
    else
        dp_route(worker, frame);
}

void dp_accept(struct dp_worker *worker, struct dp_frame *frame) {
    frame->flags &= ~(DP_PARSED_FLAGS | DP_INGRESS | DP_TO_GROUP);
    frame->routing = frame->transport = 0;
    accept(worker, frame, &worker->ports[frame->port]);
}

static void enter_hook(struct dp_worker *worker, struct dp_frame *frame, const void *port) {
    dp_push(frame, frame->link_length);
    frame->flags |= DP_INGRESS;
    dp_apply(worker, frame, ((const struct dp_port *)port)->hooks.ingress);
}

/* A hook sees every frame as the wire would have carried it, whoever it is for. */
static void receive_by_hook(struct dp_worker *worker, struct dp_frame *frame,
                            struct dp_port *port) {
    uint16_t vlan;
    const char *fault = dp_parse_link(frame, &vlan);
    if (!fault && frame->flags & (DP_PARTIAL | DP_GSO))
        fault = parse_network(frame);
    if (fault)
        dp_drop(worker, frame, fault);
    else
        dp_to_wire(worker, frame, enter_hook, port);
}

void dp_receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                size_t count) {
    uint64_t bytes = 0;
    for (size_t i = 0; i < count; i++) {
        dp_prefetch(frames, i, count);
        struct dp_frame *frame = frames[i];
        frame->port = port->index;
        frame->table = port->table;
        bytes += frame->length;
        if (dp_unlikely(dp_is_tracing(worker)))
            dp_trace_start(worker, frame);
        if (dp_unlikely(port->hooks.ingress))
            receive_by_hook(worker, frame, port);
        else
            accept(worker, frame, port);
    }
    port->received += count;
    port->received_bytes += bytes;
}

/* A packet that would only come back to the action that it leaves goes to the one behind that. */
static uint32_t lookup_onward(const struct dp_worker *worker, const struct dp_frame *frame) {
    const struct dp_action *actions = worker->actions;
    const struct dp_action *left = &actions[frame->action];
    uint32_t found = left->flags & DP_PASSES_ON && !frame->outer
                         ? dp_lookup_in(&worker->tables->fibs[left->table], frame)
                         : dp_lookup(worker->tables, frame);
    for (uint32_t action = found; actions[action].flags & DP_PASSES_ON;
         action = actions[action].next)
        if (action == frame->action)
            return actions[action].next;
    return found;
}

void dp_continue(struct dp_worker *worker, struct dp_frame *frame) {
    if (frame->flags & (DP_INGRESS | DP_EGRESS)) {
        uint32_t next = worker->actions[frame->action].next;
        if (next)
            dp_apply(worker, frame, next);
        else if (frame->flags & DP_INGRESS)
            dp_accept(worker, frame);
        else
            dp_transmit(worker, frame, &worker->ports[frame->out_port]);
        return;
    }
    /* The plugin may have changed an inserted SRH, so it can no longer be taken out again. */
    frame->grown += frame->inserted;
    frame->inserted = frame->link_length = 0;
    frame->flags &= ~DP_BRIDGED;

    struct dp_ipv4 *ip = dp_ipv4(frame);
    if (frame->length >= sizeof *ip && ip->version_length >> 4 == 4 &&
        frame->length >= dp_ipv4_size(ip))
        dp_ipv4_seal(ip);
    const char *fault = dp_reparse(frame);
    if (!fault && frame->flags & (DP_PARTIAL | DP_GSO))
        fault = dp_offload_check(frame, 0);
    if (fault)
        dp_drop(worker, frame, fault);
    else
        dp_apply(worker, frame, lookup_onward(worker, frame));
}
