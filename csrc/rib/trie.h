/* Keeps a lookup trie (core/lpm.h) equal to a tree of prefixes, at the cost of what has changed. */
#pragma once
#include "core/workers.h"
#include "rib/tree.h"

enum { DP_MAX_STRIDE = 16 };

struct dp_numbers {
    uint32_t *items;
    size_t count, capacity;
};

struct dp_trie_arena {
    uint64_t *words;
    size_t capacity;
};

/* What workers may still be reading. An arena at least doubles, so there cannot be more of them. */
struct dp_retired {
    struct dp_numbers nodes;
    struct dp_trie_arena arenas[32];
    size_t arena_count;
};

struct dp_trie {
    struct dp_lpm *lpm;
    struct dp_trie_arena arena;
    size_t used, live;                      /* words: ever handed out, and now in nodes */
    uint32_t free_nodes[DP_MAX_STRIDE + 1]; /* by stride; linked through `built_for` */
    struct dp_retired recent, waiting;      /* the latter waits for `grace` */
    struct dp_grace grace;
    /* Of the transaction. */
    uint32_t root;
    struct dp_numbers stores; /* pairs: a place in the arena, counted in slots, and a value */
    struct dp_numbers added;
    size_t dropped_from; /* in recent.nodes */
    bool failed;
};

/* The tree must be settled. False if memory ran out. */
bool dp_trie_prepare(struct dp_trie *trie, const struct dp_tree *tree);
void dp_trie_publish(struct dp_trie *trie);
void dp_trie_undo(struct dp_trie *trie);
bool dp_trie_reclaim(struct dp_trie *trie);
void dp_trie_destroy(struct dp_trie *trie);

/* Memory: rib/arena.c. A place of 0 means that there was none. */
void dp_numbers_add(struct dp_trie *trie, struct dp_numbers *numbers, uint32_t number);
uint32_t dp_trie_allocate(struct dp_trie *trie, unsigned stride);

DP_INLINE struct dp_lpm_node *dp_trie_node(const struct dp_trie *trie, uint32_t slot) {
    return (struct dp_lpm_node *)dp_lpm_node(trie->arena.words, slot);
}

DP_INLINE unsigned dp_stride_of(const struct dp_lpm_node *node) {
    return (unsigned)__builtin_ctz(node->slot_mask + 1u);
}
