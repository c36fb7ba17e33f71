/* Which frames of a shared interface are the router's: see drivers/selector.py. */
#pragma once
#include "ebpf/kernel/linux.h"
#include "ebpf/records.h"

const volatile struct dp_ebpf_settings settings SECTION(".rodata.settings") = {0};
MAP(selector);
MAP(sockets);

/* `end` is that of the bytes that may be read. */
DP_INLINE bool is_selected(const struct dp_ethernet *ethernet, const void *end) {
    struct {
        uint32_t bits;
        uint16_t mac[3], type;
        uint32_t destination[4];
    } key = {8 * (sizeof key - sizeof key.bits), {0}, 0, {0}};
    const struct dp_ipv6 *ipv6 = (const void *)(ethernet + 1);
    const struct dp_ipv4 *ipv4 = (const void *)(ethernet + 1);
    if ((const void *)(ethernet + 1) > end)
        return false;
    memcpy(key.mac, ethernet->destination, sizeof key.mac);
    key.type = ethernet->type;
    if (key.type == htobe16(DP_ETHERTYPE_IPV6) && (const void *)(ipv6 + 1) <= end)
        memcpy(key.destination, ipv6->destination.quads, sizeof key.destination);
    else if (key.type == htobe16(DP_ETHERTYPE_IPV4) && (const void *)(ipv4 + 1) <= end)
        key.destination[0] = ipv4->destination;
    const bool *is_taken = bpf_map_lookup_elem(&selector, &key);
    return is_taken && *is_taken;
}

DP_INLINE bool xdp_is_ours(const struct xdp_md *xdp) {
    return !settings.shared ||
           is_selected((void *)(uintptr_t)xdp->data, (void *)(uintptr_t)xdp->data_end);
}

DP_INLINE int to_socket(const struct xdp_md *xdp) {
    return (int)bpf_redirect_map(&sockets, xdp->rx_queue_index, XDP_PASS);
}
