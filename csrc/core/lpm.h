/* Longest-prefix match, for both families: a read-only trie that skips the bits that all prefixes
 * below a node share, and branches as widely as their number pays for. */
#pragma once
#include "core/frame.h"

/* Host byte order, left-aligned: an IPv4 address fills the top of `high`. */
struct dp_prefix {
    uint64_t high, low;
    uint32_t length;
    uint32_t value; /* below 2^31; 0 is what a lookup gives for no match */
};

struct dp_lpm {
    uint64_t *nodes;
    size_t used, capacity; /* in words */
    uint32_t root;
};

/* Sorts `prefixes`, which must be distinct and have no host bits. False if memory ran out. */
bool dp_lpm_build(struct dp_lpm *lpm, struct dp_prefix *prefixes, size_t count);
void dp_lpm_destroy(struct dp_lpm *lpm);
uint32_t dp_lpm_find(const struct dp_lpm *lpm, uint64_t high, uint64_t low);

/* C only. */
#include "core/wire.h"

/* A slot holds a value, or this bit and a node's place in `nodes`. */
#define DP_LPM_NODE 0x80000000u

/* It looks at one half of the address. */
struct __attribute__((may_alias)) dp_lpm_node {
    uint64_t bits, mask; /* that it skips */
    uint32_t miss;       /* the value for an address that differs in those */
    uint16_t slot_mask;
    uint8_t shift;
    uint8_t half;
    uint32_t slots[];
};

DP_INLINE const struct dp_lpm_node *dp_lpm_node(const uint64_t *nodes, uint32_t slot) {
    return (const void *)(nodes + (slot & ~DP_LPM_NODE));
}

/* Where the next slot is. */
DP_INLINE const uint32_t *dp_lpm_step(const struct dp_lpm_node *node,
                                      const union dp_address *address) {
    uint64_t bits = be64toh(address->words[node->half]);
    const uint32_t *slot = &node->slots[bits >> node->shift & node->slot_mask];
    return (bits ^ node->bits) & node->mask ? &node->miss : slot;
}

DP_INLINE uint32_t dp_lpm_ipv6(const struct dp_lpm *lpm, const union dp_address *address) {
    uint32_t slot = lpm->root;
    while (slot & DP_LPM_NODE)
        slot = *dp_lpm_step(dp_lpm_node(lpm->nodes, slot), address);
    return slot;
}

DP_INLINE uint32_t dp_lpm_ipv4(const struct dp_lpm *lpm, uint32_t address) {
    return dp_lpm_ipv6(lpm,
                       &(union dp_address){.words = {htobe64((uint64_t)be32toh(address) << 32)}});
}

/* Whether its nodes would mostly miss the nearest caches. */
DP_INLINE bool dp_lpm_is_large(const struct dp_lpm *lpm) { return lpm->used > 1 << 15; }

/* Up to DP_BATCH lookups, one level at a time, so that their cache misses overlap. */
void dp_lpm_many(const struct dp_lpm *lpm, const union dp_address *const *addresses,
                 uint32_t *const *values, size_t count);
