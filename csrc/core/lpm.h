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

struct __attribute__((may_alias)) dp_lpm_node {
    uint64_t high, low, high_mask, low_mask;
    uint32_t miss; /* the value for an address that differs in the skipped bits */
    uint16_t slot_mask;
    uint8_t shift;
    bool in_low;
    uint32_t slots[];
};

DP_INLINE uint32_t dp_lpm_lookup(const struct dp_lpm *lpm, uint64_t high, uint64_t low) {
    uint32_t slot = lpm->root;
    while (slot & DP_LPM_NODE) {
        const struct dp_lpm_node *node = (const void *)(lpm->nodes + (slot & ~DP_LPM_NODE));
        if (((high ^ node->high) & node->high_mask) | ((low ^ node->low) & node->low_mask))
            return node->miss;
        slot = node->slots[(node->in_low ? low : high) >> node->shift & node->slot_mask];
    }
    return slot;
}

DP_INLINE uint32_t dp_lpm_ipv6(const struct dp_lpm *lpm, const union dp_address *address) {
    return dp_lpm_lookup(lpm, be64toh(address->words[0]), be64toh(address->words[1]));
}

DP_INLINE uint32_t dp_lpm_ipv4(const struct dp_lpm *lpm, uint32_t address) {
    return dp_lpm_lookup(lpm, (uint64_t)be32toh(address) << 32, 0);
}
