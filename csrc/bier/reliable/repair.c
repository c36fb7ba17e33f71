/* Gathers the NACKs for a packet into one repair, at its source and at a peer alike. */
#include "bier/reliable/flow.h"

enum { BURST_PACKETS = 64 };

/* Numbered from 1. A flow's repairs fall due in the order of their making. */
struct repair {
    uint64_t due;
    uint32_t next;    /* of its flow, or among the free ones */
    uint32_t sibling; /* of the same packet, for another set */
    uint32_t sequence, set;
    uint64_t bits[];
};

size_t dp_repair_size(uint8_t words) { return sizeof(struct repair) + words * sizeof(uint64_t); }

static struct repair *repair_at(const struct dp_reliable *reliable, uint32_t number) {
    return (void *)(reliable->repairs + number * dp_repair_size(reliable->words));
}

static uint32_t add(struct dp_sequence *flow, uint32_t sequence, uint32_t set, uint64_t due) {
    struct dp_reliable *reliable = flow->reliable;
    if (!reliable->free_repair && reliable->repairs_used == DP_MAX_PENDING_REPAIRS)
        return 0;
    uint32_t number = reliable->free_repair ? reliable->free_repair : ++reliable->repairs_used;
    struct repair *repair = repair_at(reliable, number);
    if (reliable->free_repair)
        reliable->free_repair = repair->next;
    *repair = (struct repair){.due = due, .sequence = sequence, .set = set};
    memset(repair->bits, 0, reliable->words * sizeof *repair->bits);
    *(flow->first_repair ? &repair_at(reliable, flow->last_repair)->next : &flow->first_repair) =
        number;
    return flow->last_repair = number;
}

static void remove_first(struct dp_sequence *flow) {
    uint32_t number = flow->first_repair;
    struct repair *repair = repair_at(flow->reliable, number);
    struct dp_packet *packet = dp_held(flow, repair->sequence);
    if (packet && packet->repair == number)
        packet->repair = repair->sibling;
    flow->first_repair = repair->next;
    repair->next = flow->reliable->free_repair;
    flow->reliable->free_repair = number;
}

void dp_cancel_repairs(struct dp_sequence *flow) {
    while (flow->first_repair)
        remove_first(flow);
}

static uint8_t mode_of(const struct dp_sequence *flow) {
    return flow->sender ? dp_settings(flow)->repair_mode : DP_REPAIR_BIER;
}

/* False if too many are pending. */
static bool schedule(struct dp_sequence *flow, uint32_t sequence, struct dp_bit bit, uint64_t now) {
    uint8_t mode = mode_of(flow);
    uint32_t alone = 0,
             *link = mode == DP_REPAIR_UNICAST ? &alone : &dp_packet(flow, sequence)->repair;
    while (*link && mode == DP_REPAIR_BIER && repair_at(flow->reliable, *link)->set != bit.set)
        link = &repair_at(flow->reliable, *link)->sibling;
    uint64_t due = now + (mode == DP_REPAIR_UNICAST ? 0 : dp_settings(flow)->aggregation);
    if (!*link && !(*link = add(flow, sequence, bit.set, due)))
        return false;
    repair_at(flow->reliable, *link)->bits[bit.word] |= bit.mask;
    return true;
}

static bool is_addressed(const struct dp_sender *sender, struct dp_bit bit) {
    for (size_t i = 0; i < sender->everyone_count; i++)
        if (sender->everyone[i].set == bit.set)
            return sender->everyone[i].bits[bit.word] & bit.mask;
    return false;
}

uint64_t dp_accept_nack(struct dp_worker *worker, struct dp_sequence *flow, uint16_t requester,
                        uint32_t first, uint64_t wanted) {
    struct dp_bit bit = dp_bit_of(requester, flow->reliable->words);
    if (!requester || (flow->sender && !is_addressed(flow->sender, bit)))
        return wanted;
    if (!flow->sender)
        dp_expire(flow, flow->delivered, dp_settings(flow)->peer_hold, worker->now);
    for (uint64_t left = wanted; left; left &= left - 1) {
        uint32_t sequence = first + (uint32_t)__builtin_ctzll(left);
        if (dp_held(flow, sequence) && schedule(flow, sequence, bit, worker->now))
            wanted ^= left & -left;
    }
    if (flow->first_repair)
        dp_wake(worker, flow,
                dp_most(repair_at(flow->reliable, flow->first_repair)->due, worker->now));
    return wanted;
}

static void send(struct dp_worker *worker, struct dp_sequence *flow, uint32_t sequence,
                 const struct dp_bier_receivers *to) {
    struct dp_reliable *reliable = flow->reliable;
    const struct dp_packet *packet = dp_packet(flow, sequence);
    uint64_t gap = reliable->settings->repair_gap;
    reliable->repair_at = dp_most(reliable->repair_at, worker->now) + gap;
    size_t size = dp_least(dp_count_bits(to->bits, reliable->words), DP_MAX_REPAIR_SIZE);
    reliable->counts.repair_sizes[!flow->sender][size]++;
    if (flow->sender) {
        reliable->counts.repairs_as_source++;
        dp_note_sending(flow, packet->length, worker->now);
    } else {
        reliable->counts.repairs_as_peer++;
    }
    struct dp_shim shim = {.type = DP_SHIM_REPAIR,
                           .flags = flow->sender ? 0 : DP_BY_PEER,
                           .sequence = htobe32(sequence)};
    dp_emit(worker, flow, shim, packet, to, NULL);
}

uint64_t dp_send_repairs(struct dp_worker *worker, struct dp_sequence *flow) {
    const struct dp_reliable *reliable = flow->reliable;
    uint64_t burst = BURST_PACKETS * reliable->settings->repair_gap;
    for (; flow->first_repair; remove_first(flow)) {
        const struct repair *repair = repair_at(reliable, flow->first_repair);
        if (repair->due > worker->now)
            return repair->due;
        if (!dp_held(flow, repair->sequence))
            continue;
        if (reliable->repair_at > worker->now + burst)
            return reliable->repair_at - burst / 2;
        if (flow->sender && flow->send_at > worker->now)
            return flow->send_at;
        /* Or one bad receiver's NACKs could stop the flow for all. */
        if (flow->sender && flow->sender->sent != flow->end) {
            if (!flow->turns)
                return worker->now + DP_MILLISECOND / 2;
            flow->turns--;
        }
        if (mode_of(flow) != DP_REPAIR_MULTICAST)
            send(worker, flow, repair->sequence,
                 &(struct dp_bier_receivers){repair->set, repair->bits});
        for (size_t i = 0; mode_of(flow) == DP_REPAIR_MULTICAST && i < flow->sender->everyone_count;
             i++)
            send(worker, flow, repair->sequence, &flow->sender->everyone[i]);
    }
    return DP_NEVER;
}
