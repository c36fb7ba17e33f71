/* The memory of a trie's nodes, and when it may be used again. */
#include "rib/trie.h"

#include <stdlib.h>

enum { LARGE_WORDS = 1 << 15 };

static size_t words_for(unsigned stride) {
    return (offsetof(struct dp_lpm_node, slots) + (sizeof(uint32_t) << stride) + 7) / 8;
}

static void unmap(struct dp_trie_arena arena) { dp_free_pages(arena.words, arena.capacity * 8); }

void dp_numbers_add(struct dp_trie *trie, struct dp_numbers *numbers, uint32_t number) {
    if (numbers->count == numbers->capacity) {
        size_t capacity = 2 * numbers->capacity + 64;
        uint32_t *items = realloc(numbers->items, capacity * sizeof *items);
        if (!items) {
            trie->failed = true;
            return;
        }
        numbers->items = items;
        numbers->capacity = capacity;
    }
    numbers->items[numbers->count++] = number;
}

static void clear(struct dp_numbers *numbers) {
    free(numbers->items);
    *numbers = (struct dp_numbers){0};
}

/* Workers go on in the old arena until the new one is published. */
static bool grow(struct dp_trie *trie, size_t words) {
    struct dp_trie_arena larger = {.capacity = 2 * (trie->arena.capacity + words)};
    if (larger.capacity >= DP_LPM_NODE || !(larger.words = dp_pages(larger.capacity * 8)))
        return false;
    if (trie->arena.words) {
        memcpy(larger.words, trie->arena.words, trie->used * 8);
        if (trie->arena.words == trie->lpm->nodes)
            trie->recent.arenas[trie->recent.arena_count++] = trie->arena;
        else
            unmap(trie->arena);
    }
    trie->arena = larger;
    return true;
}

static void release(struct dp_trie *trie, struct dp_numbers *places) {
    for (size_t i = 0; i < places->count; i++) {
        struct dp_lpm_node *node = dp_trie_node(trie, places->items[i]);
        unsigned stride = dp_stride_of(node);
        node->built_for = trie->free_nodes[stride];
        trie->free_nodes[stride] = places->items[i];
        trie->live -= words_for(stride);
    }
    clear(places);
}

uint32_t dp_trie_allocate(struct dp_trie *trie, unsigned stride) {
    size_t words = words_for(stride);
    uint32_t place = trie->free_nodes[stride];
    trie->used += !trie->used; /* place 0 is never a node */
    if (!place && trie->used + words > trie->arena.capacity && !grow(trie, words))
        trie->failed = true;
    if (!trie->failed)
        dp_numbers_add(trie, &trie->added, place ? place : (uint32_t)trie->used);
    if (trie->failed)
        return 0;
    if (place) {
        trie->free_nodes[stride] = dp_trie_node(trie, place)->built_for;
    } else {
        place = (uint32_t)trie->used;
        trie->used += words;
    }
    trie->live += words;
    return place;
}

void dp_trie_publish(struct dp_trie *trie) {
    uint32_t *slots = (uint32_t *)trie->arena.words;
    __atomic_store_n(&trie->lpm->nodes, trie->arena.words, __ATOMIC_RELEASE);
    for (size_t i = 0; i < trie->stores.count; i += 2)
        __atomic_store_n(slots + trie->stores.items[i], trie->stores.items[i + 1],
                         __ATOMIC_RELEASE);
    __atomic_store_n(&trie->lpm->root, trie->root, __ATOMIC_RELEASE);
    __atomic_store_n(&trie->lpm->large, trie->live > LARGE_WORDS, __ATOMIC_RELAXED);
    clear(&trie->stores);
    clear(&trie->added);
    trie->dropped_from = trie->recent.nodes.count;
}

void dp_trie_undo(struct dp_trie *trie) {
    release(trie, &trie->added);
    trie->recent.nodes.count = trie->dropped_from;
    trie->stores.count = 0;
    trie->root = trie->lpm->root;
    trie->failed = false;
    dp_trie_publish(trie); /* the arena may have grown */
}

static void free_retired(struct dp_trie *trie, struct dp_retired *retired) {
    release(trie, &retired->nodes);
    while (retired->arena_count)
        unmap(retired->arenas[--retired->arena_count]);
}

static bool is_empty(const struct dp_retired *retired) {
    return !retired->nodes.count && !retired->arena_count;
}

bool dp_trie_reclaim(struct dp_trie *trie) {
    while (!is_empty(&trie->recent) || !is_empty(&trie->waiting)) {
        if (is_empty(&trie->waiting)) {
            free(trie->waiting.nodes.items);
            trie->waiting = trie->recent;
            trie->recent.nodes = (struct dp_numbers){0};
            trie->recent.arena_count = trie->dropped_from = 0;
            dp_grace_start(&trie->grace);
        }
        if (!dp_grace_is_over(&trie->grace))
            return false;
        free_retired(trie, &trie->waiting);
    }
    return true;
}

void dp_trie_destroy(struct dp_trie *trie) {
    free_retired(trie, &trie->recent);
    free_retired(trie, &trie->waiting);
    clear(&trie->stores);
    clear(&trie->added);
    unmap(trie->arena);
}
