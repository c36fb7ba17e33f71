/* Packets in the middle of a flow, as in balance/express.c. */
#pragma once
#include "balance/service.h"
#include "ebpf/kernel/srv6.h"

MAP(flows); /* by worker, the engine's own buckets */

/* Of the `size` bytes from the transport header on. */
FUNCTION sum_headers(struct packet *packet, uint32_t size) {
    if (!packet)
        return 0;
    const uint32_t *words = transport(packet);
    uint64_t sum = 0;
    for (uint64_t i = 0; i < MOST_HEADERS / sizeof *words && i * sizeof *words < size; i++)
        sum += words[i];
    return dp_fold(sum);
}

/* As dp_wrap, unless that would take an IPv4 id or read the payload. */
FUNCTION wrap(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    const struct dp_frame frame = as_frame(packet);
    const struct dp_ipv4 *model = (const void *)(record + 1);
    const bool ipv6 = model->version_length >> 4 == 6;
    const bool udp = record->size > dp_outer_size(ipv6, false);
    const uint8_t class = dp_traffic_class(&frame);
    const uint32_t hash =
        dp_carried_hash(dp_source(&frame).quads[3], *(struct dp_ports *)transport(packet));
    const struct dp_udp *inner = transport(packet);
    const bool has_checksum =
        packet->protocol == DP_PROTOCOL_TCP ||
        (inner->checksum && be16toh(inner->length) == packet->length - packet->transport);
    const uint32_t headers = record->size - sizeof(struct dp_ipv6) + packet->transport;
    uint64_t sum = ipv6 && udp ? (uint16_t)~pseudo_sum(packet) : 0;
    if (ipv6 ? udp && !has_checksum
             : !packet->ipv6 && record->size <= dp_outer_size(false, true) &&
                   !(dp_ipv4(&frame)->fragment & htobe16(DP_DONT_FRAGMENT)))
        return TO_ENGINE;
    if (!put_outer(packet, offset, record->size, dp_outer_size(ipv6, false)))
        return TO_ENGINE;
    const uint16_t payload = htobe16((uint16_t)(packet->length - packet->transport));
    packet->ipv6 = ipv6;
    if (udp) {
        struct dp_udp *header = transport(packet);
        header->ports.source = dp_entropy_port(hash);
        header->length = payload;
        packet->protocol = DP_PROTOCOL_UDP;
    }
    if (ipv6)
        dp_finish_outer_ipv6(network(packet), payload, class, packet->protocol, hash);
    else
        dp_write_outer_ipv4(NULL, network(packet), model, packet->length, class, packet->protocol,
                            false);
    if (ipv6 && udp) {
        sum += (uint32_t)pseudo_sum(packet) + (uint32_t)sum_headers(packet, headers);
        const uint16_t checksum = (uint16_t)~dp_fold(sum);
        ((struct dp_udp *)transport(packet))->checksum = checksum ? checksum : 0xffff;
    }
    return go_on(packet, record->action);
}

/* The record of a VIP's service if the packet is for it, or else 0. */
DP_INLINE int if_served(struct packet *packet, uint32_t offset) {
    struct dp_ebpf_memory *all = shared();
    if (!packet || !all)
        return 0;
    offset = *(volatile uint32_t *)in_arena(all, *(uint32_t *)in_arena(all, offset));
    const struct dp_service_record *record = in_arena(all, offset);
    const uint16_t port = be16toh(((struct dp_ports *)transport(packet))->destination);
    if (record->service.protocol != packet->protocol)
        return 0;
    bool is_among =
        port == record->service.port ||
        (record->ports && *(uint8_t *)in_arena(all, record->ports + port / 8) >> port % 8 & 1);
    return is_among ? (int)offset : 0;
}

/* The server of an established flow, whose entry it refreshes; or else DP_NO_SERVER. */
DP_INLINE int of_flow(uint64_t hash, uint32_t worker, uint32_t place, uint32_t timeout) {
    struct dp_ebpf_memory *all = shared();
    void *table = bpf_map_lookup_elem(&flows, &worker);
    struct dp_flow_bucket *bucket = table ? bpf_map_lookup_elem(table, &place) : NULL;
    if (!all || !bucket)
        return DP_NO_SERVER;
    uint64_t way = 0;
    while (way < DP_FLOW_WAYS && bucket->tags[way] != dp_flow_tag(hash))
        way++;
    if (way == DP_FLOW_WAYS)
        return DP_NO_SERVER;
    struct dp_flow *entry = &bucket->flows[opaque(way) & (DP_FLOW_WAYS - 1)], flow = *entry;
    const uint16_t now = (uint16_t)((bpf_ktime_get_coarse_ns() + all->clock_offset) / DP_SECOND);
    if (flow.state != DP_FLOW_ESTABLISHED || dp_flow_expired(&flow, now))
        return DP_NO_SERVER;
    if (timeout && flow.expires != (uint16_t)(now + timeout))
        entry->expires = (uint16_t)(now + timeout);
    return flow.server;
}

DP_INLINE uint32_t of_label(struct dp_ebpf_memory *all, struct packet *packet,
                            const struct dp_service_record *record, uint64_t hash) {
    const struct dp_service *service = &record->service;
    const struct dp_tcp *tcp = transport(packet);
    const uint32_t *options = (const void *)(tcp + 1), size = sizeof *tcp + 3 * sizeof *options;
    const uint32_t usual = DP_OPTION_NOTHING << 24 | DP_OPTION_NOTHING << 16 |
                           DP_OPTION_TIMESTAMPS << 8 | sizeof(struct dp_timestamps);
    const uint32_t label = be32toh(options[2]) & ((1u << service->label_bits) - 1);
    if (!(tcp->flags & DP_ACK) || dp_tcp_size(tcp) < size || options[0] != htobe32(usual) ||
        packet->transport + size > packet->length || label >= service->sure_width)
        return DP_NO_SERVER;
    uint32_t cell = dp_choose(hash, service->buckets) * service->sure_width + label;
    return *(uint16_t *)in_arena(all, record->cells + cell * sizeof(uint16_t));
}

DP_INLINE int steer(struct packet *packet, uint32_t offset) {
    struct dp_ebpf_memory *all = shared();
    if (!packet || !all)
        return TO_ENGINE;
    const struct dp_service_record *record = in_arena(all, offset);
    const struct dp_service *service = &record->service;
    const struct dp_frame frame = as_frame(packet);
    const struct dp_tcp *tcp = transport(packet);
    const bool is_tcp = packet->protocol == DP_PROTOCOL_TCP;
    if (packet->transport + (is_tcp ? sizeof *tcp : sizeof(struct dp_udp)) > packet->length ||
        (is_tcp && tcp->flags & (DP_SYN | DP_FIN | DP_RST)))
        return TO_ENGINE;
    const union dp_address client = dp_source(&frame), vip = dp_destination(&frame);
    const struct dp_ports ports = dp_hashed_ports(service, tcp->ports);
    const uint64_t hash = dp_hash(&service->key, &client, &vip,
                                  dp_hash_ports(packet->protocol, ports.source, ports.destination));
    uint32_t id;
    if (service->mode == DP_SHELL) {
        id = of_label(all, packet, record, hash);
    } else {
        const uint32_t worker = (uint32_t)dp_home_among(all->worker_count, &client, &vip, ports);
        /* The engine may be closing the flow. */
        const uint32_t timeout = packet->must_wait ? 0 : service->timeout;
        id = (uint32_t)of_flow(hash, worker, dp_choose(hash, all->flow_buckets), timeout);
        if (id == DP_NO_SERVER)
            id = (uint32_t)of_flow(hash, worker, dp_choose(hash << 32, all->flow_buckets), timeout);
    }
    if (id >= service->server_count)
        return TO_ENGINE;
    packet->record = *(uint32_t *)in_arena(all, record->servers + id * sizeof(uint32_t));
    return packet->record ? GOES_ON : TO_ENGINE;
}

DP_INLINE int balance(struct packet *packet, uint32_t offset) {
    WITH_RECORD(packet, offset);
    if (packet->has_srh ||
        (packet->protocol != DP_PROTOCOL_TCP && packet->protocol != DP_PROTOCOL_UDP))
        return TO_ENGINE;
    for (uint32_t i = 0; i < DP_EBPF_MAX_SERVICES && i < record->size; i++) {
        uint32_t service = (uint32_t)if_served(packet, offset + sizeof *record + i * sizeof i);
        if (service)
            return steer(packet, service);
    }
    return TO_ENGINE;
}
