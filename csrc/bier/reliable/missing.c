/* The packets that a destination lacks, in the order in which it will ask for them again. */
#include "bier/reliable/flow.h"

/* Retries that fall due this close together share a NACK. */
#define TOGETHER (DP_MILLISECOND / 10)
enum { TRIES_BEFORE_BACKING_OFF = 4 };

struct nack {
    uint32_t first;
    uint64_t wanted;
    bool by_peers;
};

static void send(struct dp_worker *worker, struct dp_sequence *flow, struct nack *nack,
                 const struct dp_frame *cause) {
    if (!nack->wanted)
        return;
    uint16_t peers[DP_MAX_PEERS];
    size_t count = nack->by_peers ? dp_choose_peers(worker, flow, peers) : 0;
    for (size_t i = 0; i < count; i++)
        dp_note_peer(flow, peers[i], dp_count_bits(&nack->wanted, 1), 0);
    struct dp_nack message = {.first = htobe32(nack->first), .wanted = htobe64(nack->wanted)};
    dp_send_feedback(worker, flow, DP_SHIM_NACK, &message.head, sizeof message, peers, count,
                     cause);
    flow->reliable->counts.nacks_sent++;
    nack->wanted = 0;
}

/* A dead peer swallows NACKs, so the later tries go straight to the source. */
static void ask(struct dp_worker *worker, struct dp_sequence *flow, struct nack *nack,
                uint32_t sequence, const struct dp_frame *cause) {
    struct dp_packet *packet = dp_packet(flow, sequence);
    bool by_peers = packet->tries < dp_settings(flow)->peer_tries;
    packet->tries += packet->tries < UINT8_MAX;
    if (sequence - nack->first >= 64 || by_peers != nack->by_peers)
        send(worker, flow, nack, cause);
    if (!nack->wanted)
        *nack = (struct nack){.first = sequence, .by_peers = by_peers};
    nack->wanted |= 1ull << (sequence - nack->first);
}

static uint64_t due(const struct dp_packet *packet) {
    return packet->time + packet->wait * DP_MICROSECOND;
}

/* The setting is a floor: over a long way it would ask again before any answer could come. */
static void enqueue(struct dp_sequence *flow, struct dp_packet *packet, uint64_t now) {
    uint64_t way = dp_most(flow->quickest, flow->round_trip_ms * DP_MILLISECOND);
    uint64_t patience =
        dp_most(dp_settings(flow)->retry, dp_least(way * 3 / 2, DP_SECOND)) + flow->lateness;
    if (now + patience - packet->time > UINT32_MAX * DP_MICROSECOND)
        packet->time = now;
    packet->wait = (uint32_t)((now + patience - packet->time) / DP_MICROSECOND);
    uint16_t place = (uint16_t)(packet - flow->packets);
    if (!flow->missing++)
        flow->first_missing = packet->earlier = place;
    struct dp_packet *first = &flow->packets[flow->first_missing];
    packet->later = flow->first_missing;
    packet->earlier = first->earlier;
    flow->packets[first->earlier].later = place;
    first->earlier = place;
    packet->state = DP_MISSING;
}

void dp_found(struct dp_sequence *flow, struct dp_packet *packet) {
    flow->packets[packet->earlier].later = packet->later;
    flow->packets[packet->later].earlier = packet->earlier;
    if (packet == &flow->packets[flow->first_missing])
        flow->first_missing = packet->later;
    flow->missing--;
    packet->state = DP_ABSENT;
}

void dp_give_up(struct dp_sequence *flow, struct dp_packet *packet) {
    dp_found(flow, packet);
    if (flow->flags & DP_LOSSLESS && !flow->verdict)
        flow->verdict = DP_LEFT_BEHIND;
}

/* A first NACK waits for as long as packets have lately come late. Returns when the next is due. */
static uint64_t ask_anew(struct dp_worker *worker, struct dp_sequence *flow,
                         const struct dp_frame *cause) {
    struct nack nack = {0};
    uint64_t next = DP_NEVER;
    if (dp_before(flow->unasked, flow->delivered))
        flow->unasked = flow->delivered;
    for (; dp_before(flow->unasked, flow->unasked_end); flow->unasked++) {
        const struct dp_packet *packet = dp_packet(flow, flow->unasked);
        if (packet->state != DP_MISSING || packet->tries)
            continue;
        if (packet->time + flow->lateness > worker->now) {
            next = packet->time + flow->lateness;
            break;
        }
        ask(worker, flow, &nack, flow->unasked, cause);
    }
    send(worker, flow, &nack, cause);
    flow->has_unasked = next != DP_NEVER;
    return next;
}

void dp_miss(struct dp_worker *worker, struct dp_sequence *flow, uint32_t end,
             const struct dp_frame *cause) {
    DP_TRACE(worker, cause, "packets %u to %u are missing", flow->end, end - 1);
    flow->unasked = flow->has_unasked ? flow->unasked : flow->end;
    flow->unasked_end = end;
    for (; flow->end != end; flow->end++) {
        struct dp_packet *packet = dp_packet(flow, flow->end);
        *packet = (struct dp_packet){.time = worker->now};
        enqueue(flow, packet, worker->now);
    }
    uint64_t next =
        dp_least(ask_anew(worker, flow, cause), due(&flow->packets[flow->first_missing]));
    dp_wake(worker, flow, dp_most(next, worker->now));
}

static bool is_hopeless(const struct dp_sequence *flow, uint32_t sequence, uint8_t tries) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    if (flow->flags & DP_CLOSED ||
        (dp_before(sequence, flow->source_oldest) && tries >= settings->peer_tries))
        return true;
    return flow->flags & DP_LOSSLESS ? flow->verdict != 0
                                     : settings->retries && tries >= settings->retries;
}

uint64_t dp_ask_again(struct dp_worker *worker, struct dp_sequence *flow) {
    struct nack nack = {0};
    uint32_t mask = flow->reliable->window - 1;
    uint64_t next = flow->has_unasked ? ask_anew(worker, flow, NULL) : DP_NEVER;
    while (flow->missing && due(&flow->packets[flow->first_missing]) <= worker->now + TOGETHER) {
        struct dp_packet *packet = &flow->packets[flow->first_missing];
        uint32_t sequence = flow->oldest + ((flow->first_missing - flow->oldest) & mask);
        /* What the source has yet to reach is not lost, whatever a forged packet has said. */
        bool sent = dp_before(sequence, flow->latest);
        if ((sent || flow->flags & DP_CLOSED) && is_hopeless(flow, sequence, packet->tries)) {
            dp_give_up(flow, packet);
            continue;
        }
        /* While no repair tells how long the way is, it may be longer than all these tries. */
        if (packet->tries >= TRIES_BEFORE_BACKING_OFF && worker->now >= flow->quickest_until)
            flow->quickest = dp_most(flow->quickest, (worker->now - packet->time) / 3);
        dp_found(flow, packet);
        enqueue(flow, packet, worker->now);
        if (sent)
            ask(worker, flow, &nack, sequence, NULL);
    }
    send(worker, flow, &nack, NULL);
    return flow->missing ? dp_least(next, due(&flow->packets[flow->first_missing])) : DP_NEVER;
}
