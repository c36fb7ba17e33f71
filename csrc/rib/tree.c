#include "rib/table.h"

#include <stdlib.h>

static bool reserve_two(struct dp_tree *tree) {
    if (tree->used + 2 <= tree->capacity)
        return true;
    uint32_t capacity = tree->capacity ? 2 * tree->capacity : 16;
    struct dp_tree_node *nodes = capacity ? realloc(tree->nodes, capacity * sizeof *nodes) : NULL;
    if (!nodes)
        return false;
    if (!tree->used)
        nodes[tree->used++] = (struct dp_tree_node){0};
    tree->nodes = nodes;
    tree->capacity = capacity;
    return true;
}

static uint32_t add_node(struct dp_tree *tree, const struct dp_prefix *prefix, unsigned length) {
    uint32_t number = tree->first_free ? tree->first_free : tree->used++;
    if (tree->first_free)
        tree->first_free = tree->nodes[number].children[0];
    tree->nodes[number] = (struct dp_tree_node){
        .high = prefix->high & dp_top_bits(length),
        .low = prefix->low & dp_top_bits(length > 64 ? length - 64 : 0),
        .length = length,
    };
    return number;
}

uint32_t dp_tree_touch(struct dp_tree *tree, const struct dp_prefix *prefix) {
    if (!reserve_two(tree))
        return 0;
    for (uint32_t *link = &tree->root;;) {
        if (!*link)
            *link = add_node(tree, prefix, prefix->length);
        struct dp_tree_node *node = &tree->nodes[*link];
        unsigned shared = dp_shared_bits(node, prefix->high, prefix->low);
        shared = shared < prefix->length ? shared : prefix->length;
        if (shared < node->length) {
            uint32_t above = add_node(tree, prefix, shared);
            tree->nodes[above].children[dp_bit_at(node->high, node->low, shared)] = *link;
            node = &tree->nodes[ *link = above];
        }
        node->dirty = true;
        if (node->length == prefix->length)
            return *link;
        link = &node->children[dp_bit_at(prefix->high, prefix->low, node->length)];
    }
}

static size_t settle(struct dp_tree *tree, uint32_t *link, enum dp_settling how) {
    uint32_t number = *link;
    struct dp_tree_node *node = &tree->nodes[number];
    if (!node->dirty)
        return 0;
    if (how == DP_ACCEPT_STAGED)
        node->published = node->value;
    else if (how == DP_DISCARD_STAGED)
        node->value = node->published;
    size_t changed = (node->value != node->published) + settle(tree, &node->children[0], how) +
                     settle(tree, &node->children[1], how);
    uint32_t left = node->children[0], right = node->children[1];
    node->count = (node->value != 0) + tree->nodes[left].count + tree->nodes[right].count;
    node->dirty = changed != 0;
    if (!node->value && !node->published && !(left && right)) {
        *link = left | right;
        node->children[0] = tree->first_free;
        tree->first_free = number;
    }
    return changed;
}

size_t dp_tree_settle(struct dp_tree *tree, enum dp_settling how) {
    return tree->root ? settle(tree, &tree->root, how) : 0;
}
