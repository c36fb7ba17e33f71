/* Section 6.4: which peers a NACK visits. */
#include "bier/reliable/flow.h"

/* A peer's counts are halved when one gets here, so that old merits fade. */
enum { MOST_COUNT = 8192 };

_Static_assert(DP_BIER_MAX_WORDS * 64 == 4096, "a question has a merit for each bit");

/* Bit positions count from 0 here. */
static size_t list_bits(const uint64_t *bits, size_t words, uint16_t *positions) {
    size_t count = 0;
    for (size_t word = 0; word < words; word++)
        for (uint64_t left = be64toh(bits[words - 1 - word]); left; left &= left - 1)
            positions[count++] = (uint16_t)(word * 64 + (size_t)__builtin_ctzll(left));
    return count;
}

/* The thesis counts successes alone, so its first lucky peer stays ahead of a better one. */
static bool is_better(const struct dp_merit *one, const struct dp_merit *other) {
    return one->brought * (other->asked + 1u) > other->brought * (one->asked + 1u);
}

static void add(struct dp_merit *merit, size_t asked, size_t brought) {
    unsigned halving = merit->asked >= MOST_COUNT || merit->brought >= MOST_COUNT;
    merit->asked = (uint16_t)((merit->asked >> halving) + asked);
    merit->brought = (uint16_t)((merit->brought >> halving) + brought);
}

static uint16_t pick(struct dp_sequence *flow, const uint16_t *positions, size_t count) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    uint64_t *random = &flow->reliable->random;
    if (settings->policy == DP_CLUSTERED)
        return positions[count - 1];
    uint16_t best = positions[dp_choose(dp_random(random), (uint32_t)count)];
    if (settings->policy == DP_GREEDY && dp_chance(random) >= settings->epsilon)
        for (size_t i = 0; i < count; i++)
            best =
                is_better(&flow->merits[positions[i]], &flow->merits[best]) ? positions[i] : best;
    return best;
}

static uint32_t first_id_of_set(const struct dp_sequence *flow) {
    const struct dp_bier *bier = dp_settings(flow)->bier;
    return dp_bit_of(bier->id, bier->words).set * bier->words * 64 + 1;
}

size_t dp_choose_peers(struct dp_worker *worker, struct dp_sequence *flow,
                       uint16_t peers[DP_MAX_PEERS]) {
    const struct dp_reliable_settings *settings = dp_settings(flow);
    size_t words = flow->reliable->words, count = 0;
    if (settings->policy == DP_NO_PEERS)
        return 0;
    /* Neither string may name this router, nor the second what the first does. */
    struct dp_bit own = dp_bit_of(settings->bier->id, words);
    uint64_t strings[2][DP_BIER_MAX_WORDS];
    for (size_t i = 0; i < words; i++) {
        uint64_t others = i == own.word ? ~own.mask : UINT64_MAX;
        strings[0][i] = flow->peerstrings ? flow->peers[0][i] & others : 0;
        strings[1][i] = flow->peerstrings > 1 ? flow->peers[1][i] & others & ~strings[0][i] : 0;
    }
    if (settings->policy == DP_BY_HOOK) {
        struct dp_question *question = &flow->reliable->question;
        if (!question->open) {
            question->open = true;
            question->flow = flow;
            question->flow_id = flow->id;
            memcpy(question->near, strings[0], words * sizeof **strings);
            memcpy(question->far, strings[1], words * sizeof **strings);
            memcpy(question->merits, flow->merits, words * 64 * sizeof *flow->merits);
            if (settings->ask)
                settings->ask(settings->handle, NULL);
            else
                worker->calling = true;
        }
        memcpy(peers, flow->chosen, sizeof flow->chosen);
        return flow->chosen_count;
    }
    for (size_t i = 0; i < flow->peerstrings; i++) {
        uint16_t positions[DP_BIER_MAX_WORDS * 64];
        size_t known = list_bits(strings[i], words, positions);
        if (known)
            peers[count++] = (uint16_t)(first_id_of_set(flow) + pick(flow, positions, known));
    }
    return count;
}

void dp_reliable_choose(struct dp_reliable *reliable, const uint16_t *peers, size_t count) {
    struct dp_question *question = &reliable->question;
    struct dp_sequence *flow = question->flow;
    if (question->open && !flow->sender && flow->id == question->flow_id)
        for (flow->chosen_count = 0; flow->chosen_count < count; flow->chosen_count++)
            flow->chosen[flow->chosen_count] = peers[flow->chosen_count];
    question->open = false;
}

void dp_note_peer(struct dp_sequence *flow, uint16_t peer, size_t asked, size_t brought) {
    size_t position = peer - first_id_of_set(flow);
    if (position < flow->reliable->words * 64u)
        add(&flow->merits[position], asked, brought);
}
