/* BIER: forwarding as in RFC 8279, in the non-MPLS encapsulation of RFC 8296. */
#pragma once
#include "core/worker.h"

enum { DP_ETHERTYPE_BIER = 0xab37, DP_BIER_HEADER = 12, DP_BIER_MAX_WORDS = 64 };

/* Bitstrings and masks are kept as on the wire: bit 1 is the lowest of the last byte. */
struct dp_bift_row {
    const uint64_t *mask; /* the F-BM */
    uint32_t next_hop;    /* 0 for the bits that no neighbour leads to */
};

struct dp_bift {
    const struct dp_bift_row *rows;
    const uint16_t *row_of; /* by bit position, from 0 */
};

/* Section 6.7.2: the entropy chooses one of several whole tables. */
struct dp_bier_set {
    const struct dp_bift *bifts;
    uint32_t count; /* 0 for a set that is not in use */
};

struct dp_port_list {
    const uint16_t *ports;
    size_t count;
};

struct dp_bier {
    uint32_t bift_id, set_count;
    const struct dp_bier_set *sets;
    uint16_t id;   /* or 0 */
    uint8_t words; /* of 64 bits in a bitstring */
    uint8_t length_code;
    struct dp_lpm ipv6_groups, ipv4_groups; /* give a place in `egress` */
    const struct dp_port_list *egress;      /* the first is empty */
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
};

void dp_bier_forward(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_bier_ingress(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "core/behaviour.h"

struct DP_WIRE dp_bier_header {
    uint32_t bift_tc_s_ttl;
    uint32_t nibble_version_length_entropy;
    uint16_t oam_dscp_protocol;
    uint16_t bfir_id;
    uint64_t bits[];
};

enum { DP_BIER_IPV4 = 4, DP_BIER_IPV6 = 6, DP_BIER_ENTROPY = 0xfffff, DP_BIER_BOTTOM = 0x100 };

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

/* Delivers and replicates a frame with a valid header of that set. Copies leave with `ttl`. */
void dp_bier_replicate(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                       uint32_t set, uint8_t ttl);

/* Takes the header off, and hands the payload to the hosts. */
void dp_bier_egress(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier);
