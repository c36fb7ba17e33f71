/* Insertion, encapsulation and SIDs, as in srv6/. */
#pragma once
#include "ebpf/kernel/ip.h"
#include "srv6/endpoint.h"

DP_INLINE int insert(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    if (!packet->ipv6 || packet->has_srh || !count_hop(packet))
        return TO_ENGINE;
    const struct dp_ipv6 old = *(struct dp_ipv6 *)network(packet);
    if (!push(packet, record->size))
        return TO_ENGINE;
    put_headers(packet, packet->start + sizeof old, offset, record->size);
    struct dp_ipv6 *ip = network(packet);
    struct dp_srh *srh = (void *)(ip + 1);
    srh->next_header = old.next_header;
    srh->segments[0] = old.destination;
    *ip = old;
    ip->payload_length = htobe16((uint16_t)(packet->length - sizeof old));
    ip->next_header = DP_PROTOCOL_ROUTING;
    ip->destination = srh->segments[srh->segments_left & 15];
    packet->has_srh = true;
    packet->transport += record->size;
    return go_on(packet, record->action);
}

/* Puts a record's headers in front, of which the first `transport` bytes are IP's. */
DP_INLINE bool put_outer(struct packet *packet, uint32_t offset, uint32_t size,
                         uint32_t transport) {
    if (!count_hop(packet) || !push(packet, size))
        return false;
    put_headers(packet, packet->start, offset, size);
    packet->protocol = packet->ipv6 ? DP_PROTOCOL_IPV6 : DP_PROTOCOL_IPV4;
    packet->transport = transport;
    return packet->wrapped = true;
}

FUNCTION encapsulate(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    const struct dp_frame frame = as_frame(packet);
    const uint32_t word = dp_outer_first_word(&all->path_key, &frame);
    if (!put_outer(packet, offset, record->size, record->size))
        return TO_ENGINE;
    struct dp_ipv6 *ip = network(packet);
    ip->version_class_label = word;
    ip->payload_length = htobe16((uint16_t)(packet->length - sizeof *ip));
    packet->ipv6 = true;
    packet->has_srh = record->size > sizeof *ip;
    if (packet->has_srh)
        ((struct dp_srh *)(ip + 1))->next_header = packet->protocol;
    else
        ip->next_header = packet->protocol;
    return go_on(packet, record->action);
}

DP_INLINE enum outcome leave_sid(struct packet *packet, const struct dp_action_record *record) {
    if (record->way == DP_BY_TABLE)
        return go_on(packet, route_in(packet, record->table));
    return go_on(packet, record->way == DP_BY_ROUTE ? DP_LOOK_UP : record->action);
}

DP_INLINE uint8_t segments_left(struct packet *packet) {
    const struct dp_srh *srh = at(packet, packet->start + sizeof(struct dp_ipv6));
    return packet->has_srh ? srh->segments_left : 0;
}

FUNCTION decapsulate(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    const struct dp_frame frame = as_frame(packet);
    const uint8_t ecn = dp_traffic_class(&frame) & DP_ECN;
    const bool ipv6 = packet->protocol == DP_PROTOCOL_IPV6;
    if (!packet->ipv6 || packet->wrapped || segments_left(packet) || !is_tunnel(packet->protocol) ||
        !(record->payloads & (ipv6 ? DP_IPV6_PAYLOAD : DP_IPV4_PAYLOAD)) || ecn == DP_CE ||
        ecn == DP_ECT_1 || !enter_tunnel(packet) ||
        packet->length < sizeof(struct dp_ipv6)) /* the kernel would refuse to shorten it */
        return TO_ENGINE;
    packet->hop_counted = false;
    packet->unwrapped = true;
    packet->resizings++;
    if (record->way != DP_BY_ROUTE)
        packet->table = record->table;
    return leave_sid(packet, record);
}

/* RFC 9800 section 4.1.1. False if the SID has no argument. It works behind the headers. */
DP_INLINE bool next_csid(struct packet *packet, const struct dp_action_record *record) {
    union dp_address *destination = &((struct dp_ipv6 *)network(packet))->destination;
    union dp_address *room = (void *)(packet->bytes + PLACES);
    room[0] = *destination;
    room[1] = (union dp_address){0};
    uint8_t *first = room->bytes + (record->block_size & 15);
    const union dp_address argument = *(union dp_address *)(first + (record->csid_size & 15));
    if (!argument.words[0] && !argument.words[1])
        return false;
    *(union dp_address *)first = argument;
    *destination = room[0];
    return true;
}

DP_INLINE void pop_srh(struct packet *packet) {
    struct dp_ipv6 ip = *(struct dp_ipv6 *)network(packet);
    const uint32_t size = packet->transport - sizeof ip;
    packet->start += size;
    packet->length -= size;
    packet->transport = sizeof ip;
    packet->has_srh = false;
    packet->resizings++;
    ip.next_header = packet->protocol;
    ip.payload_length = htobe16((uint16_t)(packet->length - sizeof ip));
    *(struct dp_ipv6 *)network(packet) = ip;
}

FUNCTION end(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    struct dp_ipv6 *ip = network(packet);
    struct dp_srh *srh = (void *)(ip + 1);
    if (!packet->ipv6)
        return TO_ENGINE;
    if (record->flavours & DP_NEXT_CSID && next_csid(packet, record))
        return count_hop(packet) ? leave_sid(packet, record) : TO_ENGINE;
    if (!segments_left(packet))
        return record->flavours & DP_USD ? decapsulate(packet, offset) : TO_ENGINE;
    ip->destination = srh->segments[--srh->segments_left & 15];
    if ((uint8_t)(ip->destination.bytes[0] - 1) >= 0xfe || !count_hop(packet)) /* a group, maybe */
        return TO_ENGINE;
    if (!srh->segments_left && record->flavours & DP_PSP)
        pop_srh(packet);
    note_change(packet, sizeof *ip + (packet->has_srh ? sizeof *srh : 0));
    return leave_sid(packet, record);
}
