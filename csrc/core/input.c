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
    else if (dp_unlikely(worker->tables->group_messages) && dp_is_about_groups(frame))
        dp_apply(worker, frame, worker->tables->group_messages);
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

DP_INLINE void receive_any(struct dp_worker *worker, struct dp_port *port, struct dp_frame *frame) {
    frame->port = port->index;
    frame->table = port->table;
    if (dp_unlikely(dp_is_tracing(worker)))
        dp_trace_start(worker, frame);
    if (dp_unlikely(port->hooks.ingress))
        receive_by_hook(worker, frame, port);
    else
        accept(worker, frame, port);
}

static const bool is_plain_protocol[256] = {
    [DP_PROTOCOL_TCP] = true,  [DP_PROTOCOL_UDP] = true,      [DP_PROTOCOL_IPV6] = true,
    [DP_PROTOCOL_IPV4] = true, [DP_PROTOCOL_ETHERNET] = true,
};

/* What most frames are: whole, untagged and for the port's MAC address. These two do what the
 * parser would, or else nothing. IPv6 may have one routing header. */
DP_INLINE bool parse_plain_ipv6(struct dp_frame *frame, uint32_t length) {
    const struct dp_ipv6 *ip = (const void *)(frame->data + sizeof(struct dp_ethernet));
    const struct dp_extension *routing = (const void *)(ip + 1);
    if (dp_unlikely(sizeof *ip + be16toh(ip->payload_length) != length) ||
        dp_unlikely(length < sizeof *ip + sizeof *routing) ||
        dp_unlikely(!dp_ipv6_hop_is_plain(ip)))
        return false;
    uint32_t transport = sizeof *ip;
    uint8_t protocol = ip->next_header;
    if (dp_unlikely(!is_plain_protocol[protocol])) {
        transport += (uint32_t)dp_extension_size(routing);
        if (protocol != DP_PROTOCOL_ROUTING || transport > length ||
            !is_plain_protocol[protocol = routing->next_header])
            return false;
        frame->routing = sizeof *ip;
    }
    frame->length = length;
    frame->ethertype = DP_ETHERTYPE_IPV6;
    frame->transport = (uint16_t)transport;
    frame->protocol = protocol;
    return true;
}

DP_INLINE bool parse_plain_ipv4(struct dp_frame *frame, uint32_t length) {
    const struct dp_ipv4 *ip = (const void *)(frame->data + sizeof(struct dp_ethernet));
    const uint32_t total = be16toh(ip->total_length);
    const uint64_t sum = dp_sum(ip, sizeof *ip, 0);
    if (dp_unlikely(total - sizeof *ip > length - sizeof *ip) ||
        dp_unlikely(ip->fragment & htobe16(DP_MORE_FRAGMENTS | DP_FRAGMENT_OFFSET)) ||
        dp_unlikely(sum % 0xffff) || dp_unlikely(!dp_ipv4_hop_is_plain(ip)))
        return false;
    frame->length = total;
    frame->ethertype = DP_ETHERTYPE_IPV4;
    frame->transport = sizeof *ip;
    frame->protocol = ip->protocol;
    return true;
}

DP_INLINE bool parse_fast_path(struct dp_frame *frame, uint64_t mac, enum dp_family family) {
    const struct dp_ethernet *ethernet = (const void *)frame->data;
    const uint32_t length = frame->length - (uint32_t)sizeof *ethernet;
    const uint32_t least = family == DP_IPV6 ? sizeof(struct dp_ipv6) + sizeof(struct dp_extension)
                                             : sizeof(struct dp_ipv4);
    if (dp_unlikely(length - least > DP_SMALL_FRAME - sizeof *ethernet - least) ||
        dp_unlikely(frame->flags))
        return false;
    uint64_t start;
    uint32_t type_version;
    memcpy(&start, ethernet, sizeof start);
    memcpy(&type_version, &ethernet->type, sizeof type_version);
    if (dp_unlikely((start & htobe64(~0xffffull)) != mac))
        return false;
    const bool is_ipv6 = (type_version & htobe32(0xfffff000)) == htobe32(0x86dd6000);
    const bool is_ipv4 = (type_version & htobe32(0xffffff00)) == htobe32(0x08004500);
    if (dp_unlikely(!(family != DP_IPV4 && is_ipv6   ? parse_plain_ipv6(frame, length)
                      : family != DP_IPV6 && is_ipv4 ? parse_plain_ipv4(frame, length)
                                                     : false)))
        return false;
    frame->data += sizeof *ethernet;
    frame->link_length = sizeof *ethernet;
    return true;
}

/* Takes frames for as long as they are fit for the fast path, and returns how many. */
DP_INLINE size_t receive_fast_path(struct dp_worker *worker, struct dp_port *port,
                                   struct dp_frame **frames, size_t count, enum dp_family family) {
    const uint16_t index = port->index;
    uint64_t mac = 0, bytes = 0;
    memcpy(&mac, port->mac, sizeof port->mac);
    size_t done = 0, kept = 0;
    for (; done < count; done++) {
        struct dp_frame *frame = frames[done];
        uint32_t length = frame->length;
        if (dp_unlikely(!parse_fast_path(frame, mac, family)))
            break;
        frame->port = index;
        bytes += length;
    }
    port->received_bytes += bytes;
    for (size_t i = 0; port->external && i < done; i++) {
        if (dp_is_ipv6(frames[i]) && dp_unlikely(dp_reaches_inside(worker, frames[i])))
            dp_drop(worker, frames[i], "domain_edge");
        else
            frames[kept++] = frames[i];
    }
    if (done)
        dp_route_fast_path(worker, frames, port->external ? kept : done, family);
    return done;
}

/* Most batches have one family, and get loops that test for no other. */
static size_t receive_plainly(struct dp_worker *worker, struct dp_port *port,
                              struct dp_frame **frames, size_t count) {
    size_t done = receive_fast_path(worker, port, frames, count, DP_IPV6);
    done += receive_fast_path(worker, port, frames + done, count - done, DP_IPV4);
    return done + receive_fast_path(worker, port, frames + done, count - done, DP_BOTH_FAMILIES);
}

void dp_receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                size_t count) {
    bool plain = !port->vlan && !port->table && !port->hooks.ingress && !port->hooks.divert &&
                 !dp_is_tracing(worker);
    if (dp_unlikely(worker->capture))
        dp_capture(worker->capture, worker->now, port->index, false, frames, count);
    size_t done = plain ? receive_plainly(worker, port, frames, count) : 0;
    /* Behind one that takes the slow path all wait their turn, so that no flow is reordered. */
    for (; done < count; done++) {
        port->received_bytes += frames[done]->length;
        receive_any(worker, port, frames[done]);
    }
    port->received += count;
}
