/* Applies many route lines to tables, at no cost in Python for each. */
#include "rib/lines.h"

static struct dp_transition *transition_for(const struct dp_bulk *bulk, uint32_t kind,
                                            uint32_t from) {
    for (size_t place = ((uint64_t)kind << 32 | from) * DP_GOLDEN >> 40;; place++) {
        struct dp_transition *entry = &bulk->transitions[place & (bulk->transition_count - 1)];
        if (!entry->kind || (entry->kind == kind && entry->from == from))
            return entry;
    }
}

void dp_bulk_learn(const struct dp_bulk *bulk, uint32_t kind, uint32_t from, uint32_t to) {
    *transition_for(bulk, kind, from) = (struct dp_transition){kind, from, to, 0};
}

static struct dp_prefix prefix_in(const struct dp_line *line) {
    return (struct dp_prefix){line->high, line->low, line->length, 0};
}

struct sorted {
    uint64_t high, low;
    uint32_t number;
};

/* A merge sort, with no branch that depends on the data. */
static void sort(struct sorted *items, struct sorted *spare, size_t count) {
    if (count < 2)
        return;
    size_t half = count / 2;
    sort(items, spare, half);
    sort(items + half, spare, count - half);
    const struct sorted *left = memcpy(spare, items, half * sizeof *items), *right = items + half;
    struct sorted *out = items;
    while (left < spare + half && right < items + count) {
        bool less =
            (right->high < left->high) | ((right->high == left->high) & (right->low < left->low));
        *out++ = *(less ? right : left);
        right += less;
        left += !less;
    }
    memcpy(out, left, (size_t)(spare + half - left) * sizeof *items);
}

bool dp_bulk_sort(const struct dp_bulk *bulk) {
    size_t count = bulk->count, size = (count + count / 2 + 1) * sizeof(struct sorted);
    struct sorted *items = dp_pages(size);
    if (!items)
        return false;
    for (size_t i = 0; i < count; i++)
        items[i] = (struct sorted){bulk->lines[i].high, bulk->lines[i].low, (uint32_t)i};
    sort(items, items + count, count);
    for (size_t i = 0; i < count; i++)
        bulk->order[i] = items[i].number;
    dp_free_pages(items, size);
    return true;
}

/* The line at that place in `order`. */
static uint32_t line_at(const struct dp_bulk *bulk, size_t place) {
    enum { AHEAD = 8 };
    if (place + AHEAD < bulk->count) {
        __builtin_prefetch(&bulk->lines[bulk->order[place + AHEAD]]);
        __builtin_prefetch(&bulk->kinds[bulk->order[place + AHEAD]]);
    }
    return bulk->order[place];
}

size_t dp_bulk_apply(const struct dp_bulk *bulk, size_t first) {
    for (; first < bulk->count; first++) {
        uint32_t line = line_at(bulk, first), kind = bulk->kinds[line];
        struct dp_table *table = bulk->tables[kind];
        struct dp_prefix prefix = prefix_in(&bulk->lines[line]);
        uint32_t number = table ? dp_tree_touch(&table->tree, &prefix) : 0;
        if (!number)
            break;
        struct dp_tree_node *node = &table->tree.nodes[number];
        struct dp_transition *transition = transition_for(bulk, kind, node->value);
        if (!transition->kind)
            break;
        transition->uses++;
        node->value = transition->to;
    }
    return first;
}

void dp_rib_annotate(const struct dp_bulk *bulk, uint32_t first_order) {
    for (size_t place = 0; place < bulk->count; place++) {
        uint32_t i = line_at(bulk, place);
        const struct dp_line *line = &bulk->lines[i];
        struct dp_table *table = bulk->tables[bulk->kinds[i]];
        for (uint32_t number = table ? table->tree.root : 0; number;) {
            struct dp_tree_node *node = &table->tree.nodes[number];
            if (node->length < line->length) {
                number = node->children[dp_bit_at(line->high, line->low, node->length)];
                continue;
            }
            if (node->length == line->length && node->high == line->high && node->low == line->low)
                node->order = first_order + i, node->spelling = line->spelling;
            break;
        }
    }
}

static bool map(struct dp_tree_node *nodes, uint32_t number, const uint32_t *images) {
    if (!number)
        return false;
    struct dp_tree_node *node = &nodes[number];
    bool changed = images[node->value] != node->value;
    node->value = images[node->value];
    changed |= map(nodes, node->children[0], images);
    changed |= map(nodes, node->children[1], images);
    node->dirty |= changed;
    return changed;
}

void dp_table_map(struct dp_table *table, const uint32_t *images) {
    map(table->tree.nodes, table->tree.root, images);
}

size_t dp_table_search(const struct dp_table *table, const bool *wanted, uint32_t *place,
                       struct dp_listed *listed, size_t room) {
    size_t count = 0;
    for (; *place < table->tree.used && count < room; ++*place) {
        const struct dp_tree_node *node = &table->tree.nodes[*place];
        if (node->value && wanted[node->value])
            listed[count++] = (struct dp_listed){{node->high, node->low, node->length, node->value},
                                                 node->published,
                                                 node->order,
                                                 node->spelling};
    }
    return count;
}
