/* A copy of a frame's headers, on which a program works as the engine would on the frame. The frame
 * itself is not touched until all is known to go well. */
#pragma once
#include "bier/bier.h"
#include "core/parse.h"
#include "ebpf/kernel/linux.h"
#include "ebpf/records.h"

const bool dp_is_odd_ipv4_source[256] = DP_ODD_IPV4_SOURCES;
MAP(memory);
MAP(cpus);

enum { LINK = sizeof(struct dp_ethernet), MAX_STEPS = 8 };
/* Places in `bytes`. The headroom lies in front of NETWORK. */
enum { NETWORK = 384, USUAL_HEADERS = 80, MOST_HEADERS = 512 };
enum outcome { TO_ENGINE, GOES_ON, LEAVES, REPLICATES };

struct packet {
    uint32_t start;          /* of the network header */
    uint32_t changed;        /* the end of what differs from the frame */
    uint32_t loaded;         /* the end of what was copied */
    uint32_t length;         /* from the network header on */
    uint32_t padding;        /* that the parser has cut off */
    uint32_t gso_rest;       /* the bytes beyond those of its first segment */
    uint32_t transport;      /* counted from the network header */
    uint32_t action, record; /* what comes next: the latter, unless it is 0 */
    uint16_t table, out_port;
    uint8_t protocol;
    bool ipv6, has_srh, hop_counted, wrapped, unwrapped, must_wait;
    uint8_t resizings, steps;
    struct {
        uint16_t behaviour, counter;
        uint32_t length;
    } counts[MAX_STEPS];
    _Alignas(8) uint8_t bytes[2 * PLACES];
};

struct copy {
    uint32_t row;
    uint16_t port;
    struct dp_ethernet ethernet;
};

struct scratch {
    struct packet packet, original;
    uint32_t planned_for; /* a port's index and 1, between its socket filter and its TC program */
    uint32_t outcome, busy;
    uint64_t key; /* see ebpf/order.h */
    uint32_t copy_count;
    struct copy copies[DP_EBPF_MAX_COPIES];
    uint64_t bits[DP_EBPF_MAX_WORDS], left[DP_EBPF_MAX_WORDS];
    uint32_t chunk[64];
};
_Static_assert(sizeof(struct scratch) <= sizeof(((struct dp_ebpf_cpu *)0)->scratch), "it must fit");

DP_INLINE struct dp_ebpf_memory *shared(void) {
    return bpf_map_lookup_elem(&memory, &(uint32_t){0});
}

DP_INLINE struct dp_ebpf_cpu *this_cpu(void) {
    return bpf_map_lookup_elem(&cpus, &(uint32_t){bpf_get_smp_processor_id()});
}

DP_INLINE void *in_arena(struct dp_ebpf_memory *all, uint64_t offset) {
    return all->arena + (opaque(offset) & (DP_EBPF_ARENA - 1));
}

DP_INLINE struct dp_ebpf_port *port_at(struct dp_ebpf_memory *all, uint64_t index) {
    return &all->ports[opaque(index) & (DP_MAX_PORTS - 1)];
}

DP_INLINE void *at(struct packet *packet, uint64_t place) {
    return packet->bytes + (opaque(place) & (PLACES - 1));
}

DP_INLINE void *network(struct packet *packet) { return at(packet, packet->start); }

DP_INLINE void *transport(struct packet *packet) {
    return at(packet, packet->start + packet->transport);
}

/* For the engine's inline functions. */
DP_INLINE struct dp_frame as_frame(struct packet *packet) {
    return (struct dp_frame){.data = network(packet),
                             .length = packet->length,
                             .ethertype = packet->ipv6 ? DP_ETHERTYPE_IPV6 : DP_ETHERTYPE_IPV4,
                             .transport = opaque(packet->transport) & (MOST_HEADERS - 1),
                             .protocol = packet->protocol};
}

DP_INLINE void note_change(struct packet *packet, uint32_t size) {
    if (packet->changed < packet->start + size)
        packet->changed = packet->start + size;
}

DP_INLINE bool is_tunnel(uint8_t protocol) {
    return protocol == DP_PROTOCOL_IPV6 || protocol == DP_PROTOCOL_IPV4;
}

DP_INLINE bool load(const void *context, bool xdp, uint32_t offset, void *to, uint64_t size,
                    uint64_t most) {
    const uint64_t last = opaque((size < most ? size : most) - 1);
    if (last >= most)
        return false;
    size = last + 1;
    return !(xdp ? bpf_xdp_load_bytes(context, offset, to, size)
                 : bpf_skb_load_bytes(context, offset, to, size));
}

/* Copies as much of the frame as its kind may need. */
DP_INLINE bool take(struct packet *packet, const void *context, bool xdp, uint32_t length) {
    struct dp_ethernet *ethernet = (void *)(packet->bytes + NETWORK - LINK);
    const void *ip = ethernet + 1;
    memset(packet, 0, offsetof(struct packet, counts));
    packet->start = packet->changed = NETWORK;
    packet->length = length - LINK;
    packet->loaded = NETWORK + USUAL_HEADERS;
    if (length < LINK || !load(context, xdp, 0, ethernet, length, LINK + USUAL_HEADERS))
        return false;
    packet->ipv6 = ethernet->type == htobe16(DP_ETHERTYPE_IPV6);
    uint8_t next = packet->ipv6 ? ((const struct dp_ipv6 *)ip)->next_header
                                : ((const struct dp_ipv4 *)ip)->protocol;
    if (length <= LINK + USUAL_HEADERS || (next != DP_PROTOCOL_ROUTING && !is_tunnel(next) &&
                                           ethernet->type != htobe16(DP_ETHERTYPE_BIER)))
        return true;
    packet->loaded = NETWORK + MOST_HEADERS;
    return load(context, xdp, 0, ethernet, length, LINK + MOST_HEADERS);
}

DP_INLINE bool is_ip(const struct packet *packet) {
    const struct dp_ethernet *ethernet = (const void *)(packet->bytes + NETWORK - LINK);
    return packet->ipv6 || ethernet->type == htobe16(DP_ETHERTYPE_IPV4);
}

DP_INLINE uint32_t parse_ipv6(struct packet *packet) {
    const struct dp_ipv6 *ip = network(packet);
    const struct dp_srh *srh = (const void *)(ip + 1);
    packet->transport = sizeof *ip;
    packet->protocol = ip->next_header;
    packet->has_srh = ip->next_header == DP_PROTOCOL_ROUTING;
    if (packet->has_srh) {
        if (srh->type != DP_ROUTING_SRH || !dp_srh_is_sound(srh) ||
            dp_extension_size(srh) > DP_EBPF_MAX_HEADER)
            return 0;
        packet->transport += dp_extension_size(srh);
        packet->protocol = srh->next_header;
    }
    const struct dp_icmp *icmp = transport(packet);
    uint32_t length = sizeof *ip + be16toh(ip->payload_length);
    if (*(const uint8_t *)ip >> 4 != 6 || dp_is_extension(packet->protocol) ||
        (packet->protocol == DP_PROTOCOL_ICMPV6 &&
         (length <= packet->transport || (icmp->type | 1) != DP_ICMPV6_ECHO_REPLY)))
        return 0;
    return length;
}

DP_INLINE uint32_t parse_ipv4(struct packet *packet) {
    const struct dp_ipv4 *ip = network(packet);
    const uint32_t *words = (const void *)ip;
    packet->transport = sizeof *ip;
    packet->protocol = ip->protocol;
    packet->has_srh = false;
    if (ip->version_length != 0x45 || ip->protocol == DP_PROTOCOL_IGMP ||
        ip->fragment & htobe16(DP_MORE_FRAGMENTS | DP_FRAGMENT_OFFSET) ||
        dp_fold((uint64_t)words[0] + words[1] + words[2] + words[3] + words[4]) != 0xffff)
        return 0;
    return be16toh(ip->total_length);
}

/* False unless it is a whole packet with at most an SRH, in which the engine takes no interest. */
DP_INLINE int parse(struct packet *packet) {
    enum { LONGEST_READ = 32 }; /* TCP's header with its timestamps */
    if (!packet)
        return false;
    uint32_t length = packet->ipv6 ? parse_ipv6(packet) : parse_ipv4(packet);
    if (length < packet->transport || length > packet->length ||
        (packet->start + packet->transport + LONGEST_READ > packet->loaded &&
         packet->start + length > packet->loaded))
        return false;
    packet->padding += packet->length - length;
    packet->length = length;
    return true;
}

/* Goes on to the packet inside a tunnel. */
DP_INLINE bool enter_tunnel(struct packet *packet) {
    uint32_t padding = packet->padding;
    packet->ipv6 = packet->protocol == DP_PROTOCOL_IPV6;
    packet->start += packet->transport;
    packet->length -= packet->transport;
    return parse(packet) && packet->padding == padding;
}

FUNCTION pseudo_sum(struct packet *packet) {
    if (!packet)
        return 0;
    struct dp_frame frame = as_frame(packet);
    frame.routing = packet->has_srh ? sizeof(struct dp_ipv6) : 0;
    return dp_fold(dp_pseudo_sum(&frame));
}

DP_INLINE int count_hop(struct packet *packet) {
    if (!packet || packet->hop_counted)
        return !!packet;
    void *ip = network(packet);
    if (packet->ipv6 ? !dp_ipv6_hop_is_plain(ip) : !dp_ipv4_hop_is_plain(ip))
        return false;
    if (packet->ipv6)
        ((struct dp_ipv6 *)ip)->hop_limit--;
    else
        dp_lower_ttl(ip);
    note_change(packet, packet->ipv6 ? sizeof(struct dp_ipv6) : sizeof(struct dp_ipv4));
    return packet->hop_counted = true;
}

/* Makes room for `size` bytes in front. */
DP_INLINE bool push(struct packet *packet, uint32_t size) {
    if (packet->start < LINK + size || packet->length + size > UINT16_MAX)
        return false;
    packet->start -= size;
    packet->length += size;
    packet->resizings++;
    return true;
}

/* Copies the headers that follow a record. */
DP_INLINE int put_headers(struct packet *packet, uint32_t place, uint32_t record, uint32_t size) {
    struct dp_ebpf_memory *all = shared();
    if (!packet || !all)
        return 0;
    const uint32_t *from = in_arena(all, record + sizeof(struct dp_action_record));
    uint32_t *to = at(packet, place);
    for (uint64_t i = 0; i < DP_EBPF_MAX_HEADER / sizeof *to && i * sizeof *to < size; i++)
        to[i] = from[i];
    return 0;
}

/* Begins the function for one kind of record. */
#define WITH_RECORD(packet, offset)                                                                \
    struct dp_ebpf_memory *all = shared();                                                         \
    if (!(packet) || !all)                                                                         \
        return TO_ENGINE;                                                                          \
    const struct dp_action_record *record = in_arena(all, offset)

DP_INLINE enum outcome go_on(struct packet *packet, uint32_t action) {
    packet->action = action;
    return GOES_ON;
}
