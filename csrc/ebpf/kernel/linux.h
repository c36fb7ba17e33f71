/* From Linux's headers. None of these helpers is restricted to programs under the GPL. */
#pragma once
#include "core/wire.h"

#define SECTION(name) __attribute__((section(name), used))
/* The loader makes the maps, so only their names matter here. */
#define MAP(name)                                                                                  \
    struct {                                                                                       \
        int (*type)[1];                                                                            \
    } name SECTION(".maps")
/* The verifier checks such a function once, for any caller. So it must test its pointers.
 * Some CPUs' mitigations make each return cost 20 ns, so the commonest paths are inline. */
#define FUNCTION __attribute__((noinline)) int

struct __sk_buff {
    uint32_t len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
    uint32_t priority, ingress_ifindex, ifindex;
    uint32_t unused[8];
    uint32_t data, data_end;
    uint32_t also_unused[23];
    uint32_t gso_size;
};

struct xdp_md {
    uint32_t data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

enum { PACKET_HOST = 0, PACKET_OUTGOING = 4 };
enum { TC_NEXT = -1, TC_DROP = 2 };
enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { TO_INGRESS = 1, RECOMPUTE_CSUM = 1, ROOM_AT_MAC = 1 };
enum {
    ROOM_FIXED_GSO = 1,
    ROOM_ENCAP_IPV4 = 2,
    ROOM_ENCAP_IPV6 = 4,
    ROOM_ENCAP_UDP = 16,
    ROOM_DECAP_IPV4 = 128,
    ROOM_DECAP_IPV6 = 256,
};

#define HELPER(number, result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)number
HELPER(1, void *, bpf_map_lookup_elem, void *, const void *);
HELPER(8, uint32_t, bpf_get_smp_processor_id, void);
HELPER(9, long, bpf_skb_store_bytes, void *, uint32_t, const void *, uint64_t, uint64_t);
HELPER(12, long, bpf_tail_call, void *, void *, uint32_t);
HELPER(13, long, bpf_clone_redirect, void *, uint32_t, uint64_t);
HELPER(23, long, bpf_redirect, uint32_t, uint64_t);
HELPER(26, long, bpf_skb_load_bytes, const void *, uint32_t, void *, uint64_t);
HELPER(38, long, bpf_skb_change_tail, void *, uint32_t, uint64_t);
HELPER(40, long, bpf_csum_update, void *, uint32_t);
HELPER(44, long, bpf_xdp_adjust_head, void *, int);
HELPER(50, long, bpf_skb_adjust_room, void *, int32_t, uint32_t, uint64_t);
HELPER(51, long, bpf_redirect_map, void *, uint64_t, uint64_t);
HELPER(65, long, bpf_xdp_adjust_tail, void *, int);
HELPER(160, uint64_t, bpf_ktime_get_coarse_ns, void);
HELPER(189, long, bpf_xdp_load_bytes, const void *, uint32_t, void *, uint64_t);
HELPER(190, long, bpf_xdp_store_bytes, void *, uint32_t, const void *, uint64_t);

/* Keeps the compiler from dropping or moving a bounds check that the verifier needs. */
DP_INLINE uint64_t opaque(uint64_t value) {
    __asm__ volatile("" : "+r"(value));
    return value;
}

/* For a size of 1 to PLACES bytes. Older verifiers learn nothing from a test for 0. */
enum { PLACES = 1024 };
DP_INLINE uint64_t sized(uint64_t size) { return (opaque(size - 1) & (PLACES - 1)) + 1; }
