/* Longest-prefix match, for both families: a trie that skips the bits that all prefixes below a
 * node share, and branches as widely as their number pays for. Workers only read it; rib/trie.c
 * builds it and changes it. */
#pragma once
#include "core/frame.h"

/* All zeros is an empty one. A lookup gives a value below 2^31, or 0 for no match. */
struct dp_lpm {
    uint64_t *nodes;
    uint32_t root;
    bool large; /* its nodes would mostly miss the nearest caches */
};

/* C only. */
#include "core/wire.h"

/* A slot holds a value, or this bit and a node's place in `nodes`. */
#define DP_LPM_NODE 0x80000000u

/* It looks at one half of the address. A prefix is written only into the slots of its own node, so
 * that changing a short one does not touch the nodes below. */
struct __attribute__((may_alias)) dp_lpm_node {
    uint64_t bits, mask; /* that it skips */
    uint32_t cover;      /* the value that its slot in the parent would have without it */
    uint16_t slot_mask;
    uint8_t shift;
    uint8_t half;
    uint32_t built_for; /* a number of prefixes */
    uint32_t slots[];
};

DP_INLINE uint32_t dp_lpm_read(const uint32_t *slot) {
    return __atomic_load_n(slot, __ATOMIC_ACQUIRE);
}

/* Valid until the worker's next quiescent point. The root is read first, because an old root is
 * valid in new `nodes`, but not the reverse. */
DP_INLINE struct dp_lpm dp_lpm_open(const struct dp_lpm *lpm) {
    uint32_t root = dp_lpm_read(&lpm->root);
    return (struct dp_lpm){.nodes = __atomic_load_n(&lpm->nodes, __ATOMIC_ACQUIRE), .root = root};
}

DP_INLINE const struct dp_lpm_node *dp_lpm_node(const uint64_t *nodes, uint32_t slot) {
    return (const void *)(nodes + (slot & ~DP_LPM_NODE));
}

/* Where the next slot is. */
DP_INLINE const uint32_t *dp_lpm_step(const struct dp_lpm_node *node,
                                      const union dp_address *address) {
    const uint64_t bits = be64toh(address->words[node->half]);
    const uint32_t *slot = &node->slots[bits >> node->shift & node->slot_mask];
    return (bits ^ node->bits) & node->mask ? &node->cover : slot;
}

/* An IPv4 address has no `address`, but the `first` half. */
DP_INLINE uint32_t dp_lpm_descend(struct dp_lpm opened, const union dp_address *address,
                                  uint64_t first, bool ipv6) {
    uint32_t slot = opened.root, best = 0;
    while (slot & DP_LPM_NODE) {
        const struct dp_lpm_node *node = dp_lpm_node(opened.nodes, slot);
        const uint64_t bits = ipv6 ? be64toh(address->words[node->half]) : first;
        const uint32_t cover = dp_lpm_read(&node->cover);
        best = cover ? cover : best;
        if (dp_unlikely((bits ^ node->bits) & node->mask))
            return best;
        slot = dp_lpm_read(&node->slots[bits >> node->shift & node->slot_mask]);
    }
    return slot ? slot : best;
}

DP_INLINE uint32_t dp_lpm_walk(struct dp_lpm opened, const union dp_address *address) {
    return dp_lpm_descend(opened, address, 0, true);
}

DP_INLINE uint32_t dp_lpm_ipv6(const struct dp_lpm *lpm, const union dp_address *address) {
    return dp_lpm_walk(dp_lpm_open(lpm), address);
}

DP_INLINE uint32_t dp_lpm_walk_ipv4(struct dp_lpm opened, uint32_t address) {
    return dp_lpm_descend(opened, NULL, (uint64_t)be32toh(address) << 32, false);
}

DP_INLINE uint32_t dp_lpm_ipv4(const struct dp_lpm *lpm, uint32_t address) {
    return dp_lpm_walk_ipv4(dp_lpm_open(lpm), address);
}

DP_INLINE bool dp_lpm_is_large(const struct dp_lpm *lpm) {
    return __atomic_load_n(&lpm->large, __ATOMIC_RELAXED);
}

/* Up to DP_BATCH lookups, one level at a time, so that their cache misses overlap. */
void dp_lpm_many(const struct dp_lpm *lpm, const union dp_address *const *addresses,
                 uint32_t *const *values, size_t count);
