/* BIER: forwarding as in RFC 8279, in the non-MPLS encapsulation of RFC 8296. */
#pragma once
#include "core/worker.h"

enum { DP_ETHERTYPE_BIER = 0xab37, DP_BIER_HEADER = 12, DP_BIER_MAX_WORDS = 64 };

/* The last is reliable multicast's, and not assigned. */
enum { DP_BIER_IPV4 = 4, DP_BIER_IPV6 = 6, DP_BIER_SHIM = 62 };

/* Bitstrings and masks are kept as on the wire: bit 1 is the lowest of the last byte. */
struct dp_bift_row {
    const uint64_t *mask; /* the F-BM */
    uint32_t next_hop;    /* 0 for the bits that no neighbour leads to */
};

struct dp_bift {
    const struct dp_bift_row *rows;
    const uint16_t *row_of; /* by bit position, from 0 */
};

/* The next hops of one bit, best first. The first `equal` ones share its traffic. */
struct dp_bier_paths {
    const uint16_t *next_hops;
    uint16_t count, equal;
};

/* Section 6.7.2: the entropy chooses one of several whole tables. */
struct dp_bier_set {
    const struct dp_bift *bifts;
    uint32_t count;                    /* 0 for a set that is not in use */
    const struct dp_bier_paths *paths; /* by bit position; NULL if no bit has several */
};

struct dp_port_list {
    const uint16_t *ports;
    size_t count;
    bool by_membership; /* only those that have members of the group */
};

/* Each needs the ones before it. */
enum dp_vectors { DP_PORTABLE, DP_AVX2, DP_AVX512 };
enum dp_vectors dp_best_vectors(void);

struct dp_bier {
    uint32_t bift_id, set_count;
    const struct dp_bier_set *sets;
    uint16_t id;   /* or 0 */
    uint8_t words; /* of 64 bits in a bitstring */
    uint8_t length_code, vectors;
    struct dp_lpm ipv6_groups, ipv4_groups; /* give a place in `egress` */
    const struct dp_port_list *egress;      /* the first is empty */
    uint32_t reliable;                      /* the action for packets with a shim, or 0 */
    uint32_t sink;                          /* if not 0, the action that stands for all hosts */
    struct dp_membership *membership;       /* or NULL */
};

struct dp_bier_receivers {
    uint32_t set;
    const uint64_t *bits;
};

struct dp_bier_group {
    const struct dp_bier *bier;
    const struct dp_bier_receivers *receivers;
    size_t count;
    const bool *from_port;
    const struct dp_port_list *core; /* the ports that lead to BIER neighbours */
    uint32_t mtu;                    /* of the domain, or 0 for the least of those ports' */
    uint8_t ttl;
    bool by_membership; /* the receivers are those of the packet's dp_group_entry */
    /* For a reliable group. Its sender has the other routers, and `receivers` at most this one. */
    struct dp_reliable *reliable;
    struct dp_sender *sender;
    uint32_t overhead, most_payload;
};

void dp_bier_forward(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_bier_ingress(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "core/behaviour.h"

struct DP_UNALIGNED_WIRE dp_bier_header {
    uint32_t bift_tc_s_ttl;
    uint32_t nibble_version_length_entropy;
    uint16_t oam_dscp_protocol;
    uint16_t bfir_id;
    uint64_t bits[];
};

enum { DP_BIER_ENTROPY = 0xfffff, DP_BIER_BOTTOM = 0x100 };

DP_INLINE uint32_t dp_bier_bift_id(const struct dp_bier_header *header) {
    return be32toh(header->bift_tc_s_ttl) >> 12;
}

DP_INLINE uint8_t dp_bier_ttl(const struct dp_bier_header *header) {
    return (uint8_t)be32toh(header->bift_tc_s_ttl);
}

DP_INLINE uint32_t dp_bier_first_word(uint32_t bift_id, uint8_t ttl) {
    return htobe32(bift_id << 12 | DP_BIER_BOTTOM | ttl);
}

DP_INLINE size_t dp_bier_size(const struct dp_bier *bier) {
    return sizeof(struct dp_bier_header) + bier->words * sizeof(uint64_t);
}

DP_INLINE unsigned dp_bier_protocol(const struct dp_bier_header *header) {
    return be16toh(header->oam_dscp_protocol) & 63;
}

/* Which of a set's `count` tables the entropy chooses. */
DP_INLINE uint32_t dp_choose_bift(const struct dp_hash_key *key,
                                  const struct dp_bier_header *header, uint32_t count) {
    if (count == 1)
        return 0;
    const uint64_t *k = key->words;
    uint64_t entropy = be32toh(header->nibble_version_length_entropy) & DP_BIER_ENTROPY;
    return dp_choose(dp_mix(dp_mix(entropy ^ k[0], k[1]), k[2]), count);
}

DP_INLINE bool dp_bier_has_set(const struct dp_bier *bier, uint32_t set) {
    return set < bier->set_count && bier->sets[set].count;
}

/* Fills in a header of this router's, but for its first word and its bitstring. */
DP_INLINE void dp_bier_describe(struct dp_frame *frame, const struct dp_bier *bier,
                                uint32_t entropy, uint8_t dscp, uint8_t protocol) {
    struct dp_bier_header *header = (void *)frame->data;
    header->nibble_version_length_entropy =
        htobe32((uint32_t)bier->length_code << 20 | (entropy & DP_BIER_ENTROPY));
    header->oam_dscp_protocol = htobe16((uint16_t)(dscp << 6 | protocol));
    header->bfir_id = htobe16(bier->id);
    frame->ethertype = DP_ETHERTYPE_BIER;
}

/* Where a BFR-id is in the bitstrings. */
struct dp_bit {
    uint32_t set, word;
    uint64_t mask;
};

DP_INLINE struct dp_bit dp_bit_of(uint16_t id, size_t words) {
    uint32_t length = (uint32_t)words * 64, position = (id - 1u) % length;
    return (struct dp_bit){(id - 1u) / length, (uint32_t)words - 1 - position / 64,
                           htobe64(1ull << position % 64)};
}

DP_INLINE size_t dp_count_bits(const uint64_t *bits, size_t words) {
    size_t count = 0;
    while (words--)
        count += (size_t)__builtin_popcountll(bits[words]);
    return count;
}

/* Delivers and replicates a frame with a valid header of that set. Copies leave with `ttl`. */
void dp_bier_replicate(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                       uint32_t set, uint8_t ttl);

/* Takes the header off, and hands the payload to the hosts. */
void dp_bier_egress(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier);

/* The same for a bare IP packet. `protocol` is what its header called it, or 0. */
void dp_bier_hand_over(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                       unsigned protocol);
