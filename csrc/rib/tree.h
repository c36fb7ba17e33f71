/* The prefixes of a table, in a binary tree that has a node only where a prefix is or where two
 * subtrees part. Workers never read it. */
#pragma once
#include "core/frame.h"

struct dp_prefix;

/* Packed, since a table has up to two for each prefix. */
struct __attribute__((packed, aligned(4))) dp_tree_node {
    uint64_t high, low;
    uint32_t children[2];
    uint32_t value, published;
    uint32_t count; /* of prefixes here and below, as of dp_tree_settle */
    uint32_t order;
    uint32_t length : 8, spelling : 23;
    uint32_t dirty : 1; /* something may have changed here or below */
};

/* Node 0 stands for none, and stays all zeros. */
struct dp_tree {
    struct dp_tree_node *nodes;
    uint32_t root, used, capacity, first_free;
};

DP_INLINE unsigned dp_bit_at(uint64_t high, uint64_t low, unsigned place) {
    return (place < 64 ? high : low) >> (63 - place % 64) & 1;
}

DP_INLINE uint64_t dp_top_bits(unsigned count) {
    return count >= 64 ? ~0ull : count ? ~0ull << (64 - count) : 0;
}

/* How many leading bits a node has in common with an address, up to its own length. */
DP_INLINE unsigned dp_shared_bits(const struct dp_tree_node *node, uint64_t high, uint64_t low) {
    unsigned shared = node->high != high ? (unsigned)__builtin_clzll(node->high ^ high)
                      : node->low != low ? 64 + (unsigned)__builtin_clzll(node->low ^ low)
                                         : 128;
    return shared < node->length ? shared : node->length;
}

/* Finds or adds the node of a prefix, and marks the path to it as dirty. 0 if memory ran out. */
uint32_t dp_tree_touch(struct dp_tree *tree, const struct dp_prefix *prefix);

enum dp_settling { DP_KEEP_STAGED, DP_ACCEPT_STAGED, DP_DISCARD_STAGED };

/* Removes the nodes that are not needed, recounts, and leaves dirty only what still differs from
 * the published. Gives the number of prefixes that do. */
size_t dp_tree_settle(struct dp_tree *tree, enum dp_settling how);
