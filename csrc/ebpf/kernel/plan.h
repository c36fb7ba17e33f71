/* Finds what the engine would do with a frame. */
#pragma once
#include "ebpf/kernel/balance.h"
#include "ebpf/kernel/bier.h"
#include "ebpf/kernel/offloads.h"
#include "ebpf/kernel/selector.h"
#include "ebpf/order.h"

/* Applies the packet's next action. */
FUNCTION step(struct scratch *scratch, bool is_bier) {
    struct dp_ebpf_memory *all = shared();
    if (!scratch || !all)
        return TO_ENGINE;
    struct packet *packet = &scratch->packet;
    uint32_t offset = packet->record;
    if (!offset) {
        uint64_t action = packet->action;
        if (action == DP_LOOK_UP)
            action = route_in(packet, packet->wrapped ? 0 : packet->table);
        if (action >= DP_EBPF_ACTIONS)
            return TO_ENGINE;
        offset = *(volatile uint32_t *)&all->actions[opaque(action) & (DP_EBPF_ACTIONS - 1)];
    }
    const struct dp_action_record *record = in_arena(all, offset);
    packet->record = 0;
    if (record->behaviour || record->counter) {
        __auto_type counts = &packet->counts[opaque(packet->steps++) & (MAX_STEPS - 1)];
        *counts = (__typeof__(*counts)){record->behaviour, record->counter, packet->length};
    }
    if (is_bier)
        return record->kind == DP_RECORD_BIER ? replicate(scratch, offset) : TO_ENGINE;
    switch (record->kind) {
    case DP_RECORD_NEXT_HOP:
    case DP_RECORD_ON_LINK:
        return forward(packet, offset);
    case DP_RECORD_LIMIT:
        return packet->length - packet->gso_rest <= record->size ? go_on(packet, record->action)
                                                                 : TO_ENGINE;
    case DP_RECORD_MULTIPATH:
        return multipath(packet, offset);
    case DP_RECORD_INSERT:
        return insert(packet, offset);
    case DP_RECORD_ENCAP:
        return encapsulate(packet, offset);
    case DP_RECORD_WRAP:
        return wrap(packet, offset);
    case DP_RECORD_END:
        return end(packet, offset);
    case DP_RECORD_DECAP:
        return decapsulate(packet, offset);
    case DP_RECORD_VIP:
        return balance(packet, offset);
    default:
        return TO_ENGINE;
    }
}

/* For a frame that has been taken. It knows nothing of offloads but `gso_rest`. */
DP_INLINE int route(struct scratch *scratch) {
    struct dp_ebpf_memory *all = shared();
    if (!scratch || !all)
        return TO_ENGINE;
    struct packet *packet = &scratch->packet;
    const struct dp_ebpf_port *in = port_at(all, settings.port);
    const struct dp_ethernet *ethernet = (const void *)(packet->bytes + NETWORK - LINK);
    const uint16_t *to = (const void *)ethernet->destination, *own = (const void *)in->mac;
    if (!in->receives || all->watched || (to[0] ^ own[0]) | (to[1] ^ own[1]) | (to[2] ^ own[2]))
        return TO_ENGINE;
    if (!is_ip(packet)) {
        packet->action = all->bier;
        return ethernet->type == htobe16(DP_ETHERTYPE_BIER) && !in->external ? step(scratch, true)
                                                                             : TO_ENGINE;
    }
    if (!parse(packet))
        return TO_ENGINE;
    if (in->external && packet->ipv6) {
        int side = look_up(packet, DP_INTERNAL_PREFIX, 0);
        if (packet->has_srh || side == 1 || side == UNKNOWN)
            return TO_ENGINE;
    }
    packet->table = in->table;
    packet->action = DP_LOOK_UP;
    int outcome = GOES_ON;
    for (int i = 0; i < MAX_STEPS && outcome == GOES_ON; i++)
        outcome = step(scratch, false);
    return outcome == LEAVES ? LEAVES : TO_ENGINE;
}

DP_INLINE int note_flow(struct scratch *scratch) {
    struct dp_ebpf_memory *all = shared();
    if (!scratch || !all)
        return 0;
    struct packet *packet = &scratch->packet;
    const struct dp_order_keys keys = dp_order_keys(packet->bytes + NETWORK, packet->length);
    scratch->key = keys.flow;
    packet->must_wait = dp_must_wait(all, keys.flow) || dp_must_wait(all, keys.hosts);
    return 0;
}

DP_INLINE enum outcome plan(struct dp_ebpf_memory *all, struct scratch *scratch,
                            const void *context, bool xdp, uint32_t length, uint32_t gso_size) {
    const struct dp_ebpf_port *in = port_at(all, settings.port);
    struct packet *packet = &scratch->packet;
    note_flow(scratch);
    if (gso_size &&
        (in->guesses_gso_size || !is_ip(packet) ||
         !inspect(&scratch->original, context, xdp, length) || !measure_gso(scratch, gso_size)))
        return TO_ENGINE;
    const enum outcome outcome = route(scratch);
    if (outcome != LEAVES)
        return xdp ? TO_ENGINE : outcome;
    const struct dp_ebpf_port *out = port_at(all, packet->out_port);
    if (gso_size)
        return takes_gso(out, scratch) ? LEAVES : TO_ENGINE;
    /* A veth's peer merges what XDP sends, and Linux cannot forward merged TCP with an SRH. */
    const bool is_tcp_with_srh = packet->has_srh && packet->protocol == DP_PROTOCOL_TCP;
    if (xdp && !(is_tcp_with_srh ? out->takes_xdp_with_srh : out->takes_xdp))
        return TO_ENGINE;
    bool may_leave =
        !in->is_virtual || (!xdp && takes_unfinished(out, packet)) ||
        (inspect(&scratch->original, context, xdp, length) && is_finished(scratch, context, xdp));
    return may_leave ? LEAVES : TO_ENGINE;
}

DP_INLINE void count(struct dp_ebpf_cpu *cpu, uint64_t place, uint32_t length) {
    struct dp_traffic *traffic = &cpu->counts[opaque(place) & (DP_EBPF_COUNTERS - 1)];
    traffic->packets++;
    traffic->bytes += length;
}

/* Counts a frame that the engine does not get. */
DP_INLINE int count_arrival(uint32_t length) {
    struct dp_ebpf_cpu *cpu = this_cpu();
    if (!cpu)
        return 0;
    const struct packet *packet = &((struct scratch *)cpu->scratch)->packet;
    count(cpu, DP_EBPF_RECEIVED + settings.port, length);
    for (uint64_t i = 0; i < MAX_STEPS && i < packet->steps; i++) {
        if (packet->counts[i].behaviour)
            count(cpu, packet->counts[i].behaviour, 0);
        if (packet->counts[i].counter)
            count(cpu, packet->counts[i].counter, packet->counts[i].length);
    }
    return 0;
}

DP_INLINE void leave_to_engine(struct dp_ebpf_memory *all, const struct scratch *scratch) {
    if (scratch->key)
        __sync_fetch_and_add(dp_order_slot(all, scratch->key), dp_order_unit(scratch->key));
}

enum verdict { LEFT, TAKEN, DROPPED };

/* Whose a frame is, which has been taken. What is not TAKEN has been accounted for. */
DP_INLINE enum verdict decide(struct dp_ebpf_memory *all, struct dp_ebpf_cpu *cpu,
                              const void *context, bool xdp, uint32_t length, uint32_t gso_size) {
    struct scratch *scratch = (void *)cpu->scratch;
    scratch->outcome = plan(all, scratch, context, xdp, length, gso_size);
    if (scratch->outcome != TO_ENGINE && !scratch->packet.must_wait)
        return TAKEN;
    if (scratch->outcome == TO_ENGINE || !all->overloaded) {
        leave_to_engine(all, scratch);
        return LEFT;
    }
    count(cpu, DP_EBPF_RECEIVED + settings.port, length);
    count(cpu, DP_EBPF_OVERLOAD, 0);
    return DROPPED;
}
