/* The programs of a port with `ebpf`. Each frame leaves with the bytes that the engine would give
 * it, or reaches the engine unchanged.
 *
 * A packet socket gets a frame before TC does. So its filter decides, and the TC program, which
 * runs next on the same CPU, carries that out. */
#include "ebpf/kernel/plan.h"

/* Each holds one program, for as long as the router lives. */
MAP(filter);
MAP(program);

/* Of a frame that the kernel would not rewrite, and that arrives a second time for the engine. */
enum { RETURNED = 0x64706c6e };

#define WITH_SCRATCH(otherwise)                                                                    \
    struct dp_ebpf_memory *all = shared();                                                         \
    struct dp_ebpf_cpu *cpu = this_cpu();                                                          \
    if (!all || !cpu)                                                                              \
        return otherwise;                                                                          \
    struct scratch *scratch = (void *)cpu->scratch;                                                \
    struct packet *packet = &scratch->packet

DP_INLINE bool resize(struct __sk_buff *skb, struct packet *packet) {
    const int32_t growth = NETWORK - (int32_t)packet->start;
    uint64_t flags = ROOM_FIXED_GSO;
    if (packet->padding && bpf_skb_change_tail(skb, skb->len - packet->padding, 0))
        return false;
    if (!growth)
        return true;
    if (packet->wrapped && skb->gso_size)
        flags |= (packet->ipv6 ? ROOM_ENCAP_IPV6 : ROOM_ENCAP_IPV4) |
                 (packet->protocol == DP_PROTOCOL_UDP ? ROOM_ENCAP_UDP : 0);
    /* Linux has this flag since 6.3. Only a GSO frame cannot do without it. */
    if (growth < 0 && !packet->ipv6) {
        if (!bpf_skb_adjust_room(skb, growth, ROOM_AT_MAC, flags | ROOM_DECAP_IPV4))
            return true;
        if (skb->gso_size)
            return false;
    }
    return !bpf_skb_adjust_room(skb, growth, ROOM_AT_MAC, flags);
}

/* Gives the frame the packet's headers. A NIC's sum of the frame leaves Ethernet's out. */
FUNCTION store(struct __sk_buff *skb, struct packet *packet) {
    if (!packet)
        return false;
    const uint64_t size = sized(packet->changed - packet->start);
    return !bpf_skb_store_bytes(skb, LINK, network(packet), size, RECOMPUTE_CSUM) &&
           !bpf_skb_store_bytes(skb, 0, at(packet, packet->start - LINK), LINK, 0);
}

/* The same without helpers, which is much cheaper. False if the headers are long or lie in pages,
 * or if a NIC has summed the frame. */
DP_INLINE bool store_directly(struct __sk_buff *skb, struct packet *packet) {
    enum { MOST_WORDS = 32 };
    const uint32_t words = (packet->changed - packet->start + 3) / 4;
    if (words > MOST_WORDS || bpf_csum_update(skb, 0) >= 0)
        return false;
    uint16_t *link = (void *)(uintptr_t)skb->data;
    uint32_t *to = (void *)(link + LINK / 2);
    const uint32_t *end = (void *)(uintptr_t)skb->data_end, *from = network(packet);
    if (to > end)
        return false;
    for (uint32_t i = 0; i < MOST_WORDS; i++) {
        if (i >= words)
            break;
        if (to + i + 1 > end)
            return false;
        to[i] = from[i];
    }
    const uint16_t *ethernet = at(packet, packet->start - LINK);
    for (int i = 0; i < LINK / 2; i++)
        link[i] = ethernet[i];
    return true;
}

/* The router's end of a TAP is the interface's far end. */
DP_INLINE uint64_t direction(const struct dp_ebpf_port *port) {
    return port->is_tap ? TO_INGRESS : 0;
}

FUNCTION send_copy(struct __sk_buff *skb, uint32_t index) {
    WITH_SCRATCH(0);
    become_copy(scratch, index);
    const struct dp_ebpf_port *out = port_at(all, packet->out_port);
    count(cpu, DP_EBPF_COPIED, 0);
    if (store(skb, packet) && !bpf_clone_redirect(skb, out->ifindex, direction(out)))
        count(cpu, DP_EBPF_SENT + packet->out_port, skb->len);
    else
        count(cpu, DP_EBPF_NO_BUFFER, 0);
    return 0;
}

/* Gives TC_NEXT if the frame is the engine's after all. */
DP_INLINE int carry_out(struct __sk_buff *skb) {
    WITH_SCRATCH(TC_DROP);
    const uint32_t length = skb->len;
    if (!resize(skb, packet)) {
        leave_to_engine(all, scratch);
        return TC_NEXT;
    }
    count_arrival(length);
    if (scratch->outcome == REPLICATES) {
        scratch->busy = true; /* a copy may come to a TAP of ours before the call returns */
        for (uint32_t i = 1; i < DP_EBPF_MAX_COPIES && i < scratch->copy_count; i++)
            send_copy(skb, i);
        scratch->busy = false;
        become_copy(scratch, 0);
    }
    if (!store_directly(skb, packet) && !store(skb, packet)) {
        count(cpu, DP_EBPF_NO_BUFFER, 0);
        return TC_DROP;
    }
    const struct dp_ebpf_port *out = port_at(all, packet->out_port);
    count(cpu, DP_EBPF_SENT + packet->out_port, skb->len);
    return (int)bpf_redirect(out->ifindex, direction(out));
}

/* Gives the number of bytes that the socket gets. */
SECTION("socket") int dp_filter(struct __sk_buff *skb) {
    const int whole = INT32_MAX, unknown = settings.shared ? 0 : whole;
    if (skb->pkt_type == PACKET_OUTGOING)
        return 0;
    WITH_SCRATCH(unknown);
    scratch->planned_for = 0;
    if (skb->mark == RETURNED)
        return whole;
    if (skb->vlan_present || !take(packet, skb, false, skb->len))
        return unknown;
    const uint8_t *ethernet = packet->bytes + NETWORK - LINK;
    if (settings.shared && (skb->pkt_type != PACKET_HOST ||
                            !is_selected((const void *)ethernet, ethernet + LINK + USUAL_HEADERS)))
        return 0;
    const enum verdict verdict = decide(all, cpu, skb, false, skb->len, skb->gso_size);
    scratch->planned_for = verdict == TAKEN ? settings.port + 1u : 0;
    return verdict == LEFT ? whole : 0;
}

/* A socket's own program must be smaller than net.core.optmem_max, which may be 20 KB. */
SECTION("socket") int dp_socket(struct __sk_buff *skb) {
    bpf_tail_call(skb, &filter, 0);
    return 0;
}

SECTION("tc") int dp_ingress(struct __sk_buff *skb) {
    struct dp_ebpf_cpu *cpu = this_cpu();
    struct scratch *scratch = cpu ? (void *)cpu->scratch : NULL;
    if (skb->mark == RETURNED)
        skb->mark = 0;
    if (!scratch || scratch->planned_for != settings.port + 1u)
        return TC_NEXT;
    scratch->planned_for = 0;
    const int verdict = carry_out(skb);
    if (verdict != TC_NEXT)
        return verdict;
    skb->mark = RETURNED;
    return (int)bpf_redirect(skb->ifindex, TO_INGRESS);
}

/* At a TAP's egress. The engine reads what passes. */
SECTION("tc") int dp_tap(struct __sk_buff *skb) {
    WITH_SCRATCH(TC_NEXT);
    if (scratch->busy || skb->vlan_present || !take(packet, skb, false, skb->len))
        return TC_NEXT;
    const enum verdict verdict = decide(all, cpu, skb, false, skb->len, skb->gso_size);
    return verdict == TAKEN ? carry_out(skb) : verdict == LEFT ? TC_NEXT : TC_DROP;
}

/* Before Linux 6.6 a TC program outlives a router that is killed. This one then does nothing. */
SECTION("tc") int dp_stub(struct __sk_buff *skb) {
    bpf_tail_call(skb, &program, 0);
    return TC_NEXT;
}

SECTION("xdp") int dp_xdp(struct xdp_md *xdp) {
    const uint32_t length = xdp->data_end - xdp->data;
    if (!xdp_is_ours(xdp) || to_socket(xdp) != XDP_REDIRECT)
        return XDP_PASS;
    WITH_SCRATCH(XDP_REDIRECT);
    if (!take(packet, xdp, true, length))
        return XDP_REDIRECT;
    const enum verdict verdict = decide(all, cpu, xdp, true, length, 0);
    if (verdict != TAKEN)
        return verdict == LEFT ? XDP_REDIRECT : XDP_DROP;
    const uint64_t size = sized(LINK + packet->changed - packet->start);
    if (bpf_xdp_adjust_head(xdp, (int)packet->start - NETWORK)) {
        leave_to_engine(all, scratch);
        return XDP_REDIRECT;
    }
    if (packet->padding)
        bpf_xdp_adjust_tail(xdp, -(int)packet->padding);
    bpf_xdp_store_bytes(xdp, 0, at(packet, packet->start - LINK), size);
    count_arrival(length);
    count(cpu, DP_EBPF_SENT + packet->out_port, LINK + packet->length);
    return (int)bpf_redirect(port_at(all, packet->out_port)->ifindex, 0);
}
