/* Keeps a flow's packets in order. The kernel is quicker than the engine, so it must not forward a
 * packet while the engine has an earlier one. It counts each frame that it leaves to the engine in
 * a slot of `waiting`, and the engine takes that back once it has sent the frame on.
 *
 * A frame that is lost on its way is never taken back, so the engine clears all slots after a loss.
 * An engine that stays behind would never let a flow go. While it is `overloaded`, the kernel
 * therefore drops the packets that only wait for their turn. */
#pragma once
#include "bier/bier.h"
#include "ebpf/records.h"

DP_INLINE uint64_t dp_order_mix(uint64_t sum, uint64_t word) {
    sum = (sum ^ word) * DP_GOLDEN;
    return sum ^ sum >> 32;
}

/* `flow` is 0 for a frame that the kernel never forwards. Fragments have the key of the `hosts`. */
struct dp_order_keys {
    uint64_t flow, hosts;
};

/* `network` follows the Ethernet header, and has `length` bytes. */
DP_INLINE struct dp_order_keys dp_order_keys(const void *network, size_t length) {
    const struct dp_ipv6 *ipv6 = network;
    const struct dp_ipv4 *ipv4 = network;
    const uint16_t type = ((const struct dp_ethernet *)network)[-1].type;
    const struct dp_ports *ports;
    uint64_t hosts, rest = 0;
    uint8_t protocol = 0;
    if (type == htobe16(DP_ETHERTYPE_IPV6) && length >= sizeof *ipv6 + sizeof *ports) {
        hosts = dp_order_mix(dp_order_mix(1, ipv6->source.words[0]), ipv6->source.words[1]);
        hosts = dp_order_mix(hosts, ipv6->destination.words[0]);
        hosts = dp_order_mix(hosts, ipv6->destination.words[1]);
        ports = (const void *)(ipv6 + 1);
        if ((protocol = ipv6->next_header) != DP_PROTOCOL_FRAGMENT)
            rest = ipv6->version_class_label & htobe32(DP_FLOW_LABEL);
    } else if (type == htobe16(DP_ETHERTYPE_IPV4) && length >= sizeof *ipv4 + sizeof *ports) {
        hosts = dp_order_mix(2, (uint64_t)ipv4->source << 32 | ipv4->destination);
        ports = (const void *)(ipv4 + 1);
        if (ipv4->version_length == 0x45 &&
            !(ipv4->fragment & htobe16(DP_MORE_FRAGMENTS | DP_FRAGMENT_OFFSET)))
            protocol = ipv4->protocol;
    } else if (type == htobe16(DP_ETHERTYPE_BIER) && length >= DP_BIER_HEADER) {
        const struct dp_bier_header *header = network;
        rest = header->nibble_version_length_entropy & htobe32(DP_BIER_ENTROPY);
        return (struct dp_order_keys){dp_order_mix(3, rest << 16 | header->bfir_id) | 1, 0};
    } else {
        return (struct dp_order_keys){0};
    }
    if (protocol == DP_PROTOCOL_TCP || protocol == DP_PROTOCOL_UDP)
        rest = (uint64_t)ports->source << 16 | ports->destination;
    return (struct dp_order_keys){dp_order_mix(hosts, rest) | 1,
                                  protocol == DP_PROTOCOL_UDP ? dp_order_mix(hosts, 0) | 1 : 0};
}

DP_INLINE uint64_t *dp_order_slot(struct dp_ebpf_memory *shared, uint64_t key) {
    return &shared->waiting[key >> 8 & (DP_EBPF_WAITING - 1)];
}

/* What a frame adds to its slot. The low half counts frames, and the high half adds up their tags.
 */
DP_INLINE uint64_t dp_order_unit(uint64_t key) { return (key & ~(uint64_t)UINT32_MAX) | 1; }

DP_INLINE bool dp_must_wait(struct dp_ebpf_memory *shared, uint64_t key) {
    uint64_t slot = *(volatile uint64_t *)dp_order_slot(shared, key);
    return key && slot && ((uint32_t)slot != 1 || slot == dp_order_unit(key));
}
