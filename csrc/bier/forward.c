#include "bier/bier.h"
#include "bier/shim.h"

_Static_assert(sizeof(struct dp_bier_header) == DP_BIER_HEADER, "RFC 8296 section 2.1.2");

/* The default length gets copies of the loop in which its size is a constant. */
enum { USUAL_WORDS = 4 };

/* How many words are left once the empty ones at the low end are passed over. */
DP_INLINE size_t words_in_use(const uint64_t *bits, size_t words) {
    while (words && !bits[words - 1])
        words--;
    return words;
}

DP_INLINE bool take_own_bit(const struct dp_bier *bier, uint32_t set, uint64_t *bits,
                            size_t words) {
    size_t position = (size_t)bier->id - 1 - set * words * 64;
    if (!bier->id || position >= words * 64)
        return false;
    uint64_t *word = &bits[words - 1 - position / 64], bit = htobe64(1ull << position % 64);
    bool set_for_us = *word & bit;
    *word &= ~bit;
    return set_for_us;
}

DP_INLINE const struct dp_bift *choose_bift(const struct dp_worker *worker,
                                            const struct dp_bier_set *set,
                                            const struct dp_bier_header *header) {
    return &set->bifts[dp_choose_bift(&worker->tables->path_key, header, set->count)];
}

static __attribute__((cold)) void trace_copy(struct dp_worker *worker, const struct dp_frame *copy,
                                             size_t words, uint32_t next_hop) {
    const struct dp_bier_header *header = (void *)copy->data;
    uint64_t bits[DP_BIER_MAX_WORDS];
    memcpy(bits, header->bits, words * sizeof *bits);
    dp_trace(worker, copy, "copy with %zu of the bits for %s", dp_count_bits(bits, words),
             DP_ADDRESS_TEXT(&worker->next_hops[next_hop]->address));
}

DP_INLINE struct dp_shim *shim_of(const struct dp_frame *frame, size_t words) {
    return (void *)(frame->data + sizeof(struct dp_bier_header) + words * sizeof(uint64_t));
}

DP_INLINE size_t count_peerstrings(const struct dp_frame *frame, size_t words) {
    const struct dp_shim *shim = shim_of(frame, words);
    size_t before = sizeof(struct dp_bier_header) + words * sizeof(uint64_t) + sizeof *shim;
    if (dp_bier_protocol((void *)frame->data) != DP_BIER_SHIM || frame->length < before ||
        shim->type != DP_SHIM_DATA)
        return 0;
    size_t count = shim->flags & DP_SHIM_PEERSTRINGS;
    return count <= 2 && frame->length >= before + count * words * sizeof(uint64_t) ? count : 0;
}

/* Section 6.3.2 of the thesis: the first string names whom the other copies go to, and the second
 * what the first named. */
DP_INLINE void name_peers(struct dp_frame *copy, const uint64_t *all, const uint64_t *taken,
                          const uint64_t *near, size_t count, size_t words) {
    const struct dp_shim *shim = shim_of(copy, words);
    uint64_t others[DP_BIER_MAX_WORDS];
    for (size_t i = 0; i < words; i++)
        others[i] = all[i] ^ taken[i];
    memcpy(dp_peerstring(shim, 0, words), others, words * sizeof *others);
    if (count == 2)
        memcpy(dp_peerstring(shim, 1, words), near, words * sizeof *near);
}

DP_INLINE size_t lowest_position(const uint64_t *bits, size_t used, size_t words) {
    return (words - used) * 64 + (size_t)__builtin_ctzll(be64toh(bits[used - 1]));
}

/* The F-BM that `detours` give to a next hop. */
static void mask_of(const uint16_t *detours, uint32_t next_hop, uint64_t *mask, size_t words) {
    memset(mask, 0, words * sizeof *mask);
    for (size_t position = 0; position < words * 64; position++)
        if (detours[position] == next_hop)
            mask[words - 1 - position / 64] |= htobe64(1ull << position % 64);
}

/* RFC 8279 section 6.5. The frame itself serves as the last copy. If there are `detours`, they give
 * each bit's next hop in place of the table. */
DP_INLINE void replicate(struct dp_worker *worker, struct dp_frame *frame,
                         const struct dp_bier *bier, uint32_t set, uint8_t ttl, size_t words,
                         const uint16_t *detours) {
    struct dp_bier_header *header = (void *)frame->data;
    const struct dp_bift *bift = choose_bift(worker, &bier->sets[set], header);
    uint64_t bits[DP_BIER_MAX_WORDS];
    memcpy(bits, header->bits, words * sizeof *bits);
    bool ours = take_own_bit(bier, set, bits, words);
    size_t used = words_in_use(bits, words);
    if (ours) {
        struct dp_frame *copy = used ? dp_clone(worker, frame) : frame;
        if (copy)
            dp_bier_egress(worker, copy, bier);
        if (!used)
            return;
    }
    if (dp_unlikely(!used || !ttl)) {
        dp_drop(worker, frame, used ? "bier_ttl_expired" : "bier_no_bits");
        return;
    }
    uint32_t first_word = dp_bier_first_word(bier->bift_id + set, ttl);
    size_t peerstrings = count_peerstrings(frame, words);
    uint64_t all[DP_BIER_MAX_WORDS], near[DP_BIER_MAX_WORDS];
    if (peerstrings) {
        memcpy(all, header->bits, words * sizeof *all);
        memcpy(near, dp_peerstring(shim_of(frame, words), 0, words), words * sizeof *near);
    }
    for (bool branches = ours; used;) {
        size_t position = lowest_position(bits, used, words);
        uint64_t taken[DP_BIER_MAX_WORDS], mask[DP_BIER_MAX_WORDS];
        const struct dp_bift_row *row = detours ? &(struct dp_bift_row){mask, detours[position]}
                                                : &bift->rows[bift->row_of[position]];
        if (detours)
            mask_of(detours, row->next_hop, mask, words);
        for (size_t i = 0; i < words; i++) {
            taken[i] = bits[i] & row->mask[i];
            bits[i] ^= taken[i];
        }
        used = words_in_use(bits, used);
        branches |= used;
        struct dp_frame *copy = used ? dp_clone(worker, frame) : frame;
        if (dp_unlikely(!copy))
            continue;
        if (dp_unlikely(!row->next_hop)) {
            dp_drop(worker, copy, "bier_unreachable");
            continue;
        }
        struct dp_bier_header *out = (void *)copy->data;
        if (peerstrings && branches)
            name_peers(copy, all, taken, near, peerstrings, words);
        out->bift_tc_s_ttl = first_word;
        out->nibble_version_length_entropy &= htobe32(0x0fffffff);
        memcpy(out->bits, taken, words * sizeof *taken);
        if (dp_unlikely(copy->flags & DP_TRACED))
            trace_copy(worker, copy, words, row->next_hop);
        dp_send(worker, copy, worker->next_hops[row->next_hop]);
    }
}

/* Wider vectors pay here, in copying frames and bitstrings; elsewhere they were measured not to. */
#ifdef __x86_64__
__attribute__((target("avx2,bmi,bmi2"))) static void replicate_avx2(struct dp_worker *worker,
                                                                    struct dp_frame *frame,
                                                                    const struct dp_bier *bier,
                                                                    uint32_t set, uint8_t ttl) {
    replicate(worker, frame, bier, set, ttl, USUAL_WORDS, NULL);
}

__attribute__((target("avx512f,avx512vl,avx512bw,avx512dq,bmi,bmi2"))) static void
replicate_avx512(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                 uint32_t set, uint8_t ttl) {
    replicate(worker, frame, bier, set, ttl, USUAL_WORDS, NULL);
}
#endif

enum dp_vectors dp_best_vectors(void) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
        __builtin_cpu_supports("bmi2"))
        return __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
                       __builtin_cpu_supports("avx512dq")
                   ? DP_AVX512
                   : DP_AVX2;
#endif
    return DP_PORTABLE;
}

static __attribute__((noinline)) void replicate_portably(struct dp_worker *worker,
                                                         struct dp_frame *frame,
                                                         const struct dp_bier *bier, uint32_t set,
                                                         uint8_t ttl) {
    if (bier->words == USUAL_WORDS)
        replicate(worker, frame, bier, set, ttl, USUAL_WORDS, NULL);
    else
        replicate(worker, frame, bier, set, ttl, bier->words, NULL);
}

static bool is_open(struct dp_worker *worker, uint32_t next_hop) {
    return !next_hop || dp_next_hop_is_open(worker, next_hop);
}

static bool needs_detour(struct dp_worker *worker, const struct dp_bift *bift,
                         const struct dp_bier_header *header, size_t words) {
    uint64_t bits[DP_BIER_MAX_WORDS];
    memcpy(bits, header->bits, words * sizeof *bits);
    for (size_t used = words; (used = words_in_use(bits, used));) {
        const struct dp_bift_row *row =
            &bift->rows[bift->row_of[lowest_position(bits, used, words)]];
        if (!is_open(worker, row->next_hop))
            return true;
        for (size_t i = 0; i < words; i++)
            bits[i] &= ~row->mask[i];
    }
    return false;
}

/* As with unicast, only what a dead next hop had moves, and it spreads over the equal ones. */
static uint16_t detour_for(struct dp_worker *worker, const struct dp_bier_paths *paths,
                           uint32_t dead, size_t entropy) {
    size_t alive = 0;
    for (size_t i = 0; i < paths->equal; i++)
        alive += is_open(worker, paths->next_hops[i]);
    size_t wanted = alive ? entropy % alive : 0;
    for (size_t i = 0; i < paths->count; i++)
        if (is_open(worker, paths->next_hops[i]) && !wanted--)
            return paths->next_hops[i];
    return (uint16_t)dead;
}

/* False if the usual table will do. */
static __attribute__((noinline)) bool replicate_by_detours(struct dp_worker *worker,
                                                           struct dp_frame *frame,
                                                           const struct dp_bier *bier,
                                                           uint32_t number, uint8_t ttl) {
    const struct dp_bier_header *header = (void *)frame->data;
    const struct dp_bier_set *set = &bier->sets[number];
    const struct dp_bift *bift = choose_bift(worker, set, header);
    const size_t words = bier->words,
                 entropy = be32toh(header->nibble_version_length_entropy) & DP_BIER_ENTROPY;
    if (!needs_detour(worker, bift, header, words))
        return false;
    uint16_t detours[DP_BIER_MAX_WORDS * 64];
    for (size_t position = 0; position < words * 64; position++) {
        uint32_t usual = bift->rows[bift->row_of[position]].next_hop;
        bool is_set = be64toh(header->bits[words - 1 - position / 64]) >> position % 64 & 1;
        detours[position] = !is_set || is_open(worker, usual)
                                ? (uint16_t)usual
                                : detour_for(worker, &set->paths[position], usual, entropy);
    }
    replicate(worker, frame, bier, number, ttl, words, detours);
    return true;
}

void dp_bier_replicate(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                       uint32_t set, uint8_t ttl) {
    if (dp_unlikely(bier->sets[set].paths) && replicate_by_detours(worker, frame, bier, set, ttl))
        return;
#ifdef __x86_64__
    if (bier->words == USUAL_WORDS && bier->vectors != DP_PORTABLE) {
        (bier->vectors == DP_AVX512 ? replicate_avx512 : replicate_avx2)(worker, frame, bier, set,
                                                                         ttl);
        return;
    }
#endif
    replicate_portably(worker, frame, bier, set, ttl);
}

/* RFC 8296 section 2.1.2. The length comes from the BIFT-id; the field only has to agree. */
DP_INLINE const char *check(const struct dp_frame *frame, const struct dp_bier *bier) {
    const struct dp_bier_header *header = (void *)frame->data;
    if (frame->length < sizeof *header)
        return "truncated";
    uint32_t set = dp_bier_bift_id(header) - bier->bift_id;
    uint32_t second = be32toh(header->nibble_version_length_entropy);
    if (!dp_bier_has_set(bier, set))
        return "bier_unknown_bift";
    if (second >> 24 & 15)
        return "bier_bad_version";
    if ((second >> 20 & 15) != bier->length_code)
        return "bier_wrong_length";
    if (frame->length < dp_bier_size(bier))
        return "truncated";
    return dp_bier_ttl(header) ? NULL : "bier_ttl_expired";
}

DP_INLINE void forward(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_bier *bier) {
    const struct dp_bier_header *header = (void *)frame->data;
    const char *fault = check(frame, bier);
    if (dp_unlikely(fault)) {
        dp_drop(worker, frame, fault);
        return;
    }
    uint32_t set = dp_bier_bift_id(header) - bier->bift_id;
    DP_TRACE(worker, frame, "set %u, TTL %u, from BFR %u", set, dp_bier_ttl(header),
             be16toh(header->bfir_id));
    dp_bier_replicate(worker, frame, bier, set, dp_bier_ttl(header) - 1);
}
DP_BEHAVIOUR(dp_bier_forward, forward)
