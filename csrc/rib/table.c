#include "rib/table.h"

#include <stdlib.h>

struct dp_table *dp_table_new(struct dp_lpm *lpm, struct dp_worker **readers, size_t count) {
    struct dp_table *table = calloc(1, sizeof *table);
    if (!table)
        return NULL;
    table->trie.lpm = lpm;
    for (; table->trie.grace.count < count; readers++)
        table->trie.grace.workers[table->trie.grace.count++] = *readers;
    return table;
}

void dp_table_free(struct dp_table *table) {
    dp_trie_destroy(&table->trie);
    free(table->tree.nodes);
    free(table);
}

bool dp_table_set(struct dp_table *table, const struct dp_prefix *prefix) {
    uint32_t number = dp_tree_touch(&table->tree, prefix);
    if (number)
        table->tree.nodes[number].value = prefix->value;
    return number;
}

static struct dp_prefix prefix_of(const struct dp_tree_node *node) {
    return (struct dp_prefix){node->high, node->low, node->length, node->value};
}

struct dp_prefix dp_table_match(const struct dp_table *table, const struct dp_prefix *prefix) {
    struct dp_prefix found = {0};
    for (uint32_t number = table->tree.root; number;) {
        const struct dp_tree_node *node = &table->tree.nodes[number];
        if (node->length > prefix->length ||
            dp_shared_bits(node, prefix->high, prefix->low) < node->length)
            break;
        if (node->value)
            found = prefix_of(node);
        number = node->children[dp_bit_at(prefix->high, prefix->low, node->length)];
    }
    return found;
}

uint32_t dp_table_get(const struct dp_table *table, const struct dp_prefix *prefix) {
    struct dp_prefix found = dp_table_match(table, prefix);
    return found.length == prefix->length ? found.value : 0;
}

struct listing {
    const struct dp_tree_node *nodes;
    bool changed;
    struct dp_listed *next, *end;
};

static void list(struct listing *listing, uint32_t number, const struct dp_prefix *after) {
    const struct dp_tree_node *node = &listing->nodes[number];
    if (!number || listing->next == listing->end || (listing->changed && !node->dirty))
        return;
    if (after) {
        unsigned shared = dp_shared_bits(node, after->high, after->low);
        if (shared < node->length) {
            if (shared < after->length && dp_bit_at(after->high, after->low, shared))
                return;
            after = NULL;
        } else if (node->length > after->length) {
            after = NULL;
        }
    }
    if (!after && node->value != (listing->changed ? node->published : 0))
        *listing->next++ =
            (struct dp_listed){prefix_of(node), node->published, node->order, node->spelling};
    list(listing, node->children[0], after);
    list(listing, node->children[1], after);
}

size_t dp_table_list(const struct dp_table *table, const struct dp_prefix *after, bool changed,
                     struct dp_listed *listed, size_t room) {
    struct listing listing = {table->tree.nodes, changed, listed, listed + room};
    if (table->tree.root)
        list(&listing, table->tree.root, after);
    return (size_t)(listing.next - listed);
}

size_t dp_table_count(const struct dp_table *table) {
    return table->tree.root ? table->tree.nodes[table->tree.root].count : 0;
}

int64_t dp_table_prepare(struct dp_table *table) {
    size_t changed = dp_tree_settle(&table->tree, DP_KEEP_STAGED);
    return !changed || dp_trie_prepare(&table->trie, &table->tree) ? (int64_t)changed : -1;
}

void dp_table_publish(struct dp_table *table) { dp_trie_publish(&table->trie); }

void dp_table_finish(struct dp_table *table) {
    dp_tree_settle(&table->tree, DP_ACCEPT_STAGED);
    dp_trie_reclaim(&table->trie);
}

void dp_table_undo(struct dp_table *table) {
    dp_tree_settle(&table->tree, DP_DISCARD_STAGED);
    dp_trie_undo(&table->trie);
}

bool dp_table_reclaim(struct dp_table *table) { return dp_trie_reclaim(&table->trie); }

uint32_t dp_lpm_find(const struct dp_lpm *lpm, uint64_t high, uint64_t low) {
    return dp_lpm_ipv6(lpm, &(union dp_address){.words = {htobe64(high), htobe64(low)}});
}
