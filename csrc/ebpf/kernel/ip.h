/* Routes, next hops and ECMP, as in ip/forward.c. */
#pragma once
#include "ebpf/kernel/packet.h"

MAP(routes);
MAP(neighbours);

enum { UNKNOWN = INT32_MAX };

/* The value for the packet's destination; or UNKNOWN if its prefix may be missing from the trie. */
DP_INLINE int look_up(struct packet *packet, uint32_t kind, uint32_t table) {
    struct dp_ebpf_memory *all = shared();
    if (!packet || !all)
        return UNKNOWN;
    _Alignas(8) struct dp_route_key key = {8 * (sizeof key - sizeof key.bits), kind, table, {0}};
    if (packet->ipv6)
        *(union dp_address *)key.address = ((struct dp_ipv6 *)network(packet))->destination;
    else
        *(uint32_t *)key.address = ((struct dp_ipv4 *)network(packet))->destination;
    const struct dp_route_value *found = bpf_map_lookup_elem(&routes, &key);
    uint32_t missing = all->missing[kind & 3];
    if (!found)
        return missing ? UNKNOWN : 0;
    return found->length + 1 < missing ? UNKNOWN : (int)found->value;
}

DP_INLINE uint32_t route_in(struct packet *packet, uint32_t table) {
    return (uint32_t)look_up(packet, packet->ipv6 ? DP_IPV6_PREFIX : DP_IPV4_PREFIX, table);
}

/* Fills in the addresses, unless that neighbour cannot take so long a packet at once. */
DP_INLINE bool address(struct dp_ebpf_memory *all, struct dp_ethernet *ethernet,
                       const struct dp_neighbour_key *key, uint32_t length) {
    const struct dp_ebpf_port *port = port_at(all, key->port);
    const uint16_t *mac = bpf_map_lookup_elem(&neighbours, key), *own = (const void *)port->mac;
    if (!mac || length > port->mtu)
        return false;
    for (int i = 0; i < 3; i++) {
        ((uint16_t *)ethernet->destination)[i] = mac[i];
        ((uint16_t *)ethernet->source)[i] = own[i];
    }
    return true;
}

DP_INLINE int forward(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    struct dp_neighbour_key key = record->neighbour;
    if (record->kind == DP_RECORD_ON_LINK) {
        const struct dp_frame frame = as_frame(packet);
        *(union dp_address *)key.address = dp_destination(&frame);
    }
    struct dp_ethernet *ethernet = at(packet, packet->start - LINK);
    if (!count_hop(packet) || !address(all, ethernet, &key, packet->length - packet->gso_rest))
        return TO_ENGINE;
    ethernet->type = htobe16(packet->ipv6 ? DP_ETHERTYPE_IPV6 : DP_ETHERTYPE_IPV4);
    packet->out_port = (uint16_t)key.port;
    return LEAVES;
}

/* The flows of a dead path find no neighbour, and so the engine chooses again for them. */
FUNCTION multipath(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    const struct dp_frame frame = as_frame(packet);
    uint32_t index = dp_choose(dp_flow_hash(&all->path_key, &frame), record->size);
    return go_on(packet, *(uint32_t *)in_arena(all, offset + sizeof *record + 4 * index));
}
