/* Walks the changed parts of the tree and the trie together. A node that stays gets a list of
 * stores, to be made when the transaction is published. New nodes are written at once, because no
 * worker can reach them yet. */
#include "rib/trie.h"

enum {
    SMALL_TABLE = 4096,
    SMALL_SUBTREE = 16, /* prefixes; with no more, a node is built again at each change */
    USUAL_STRIDE = 8,
};

struct builder {
    struct dp_trie *trie;
    const struct dp_tree_node *nodes;
    unsigned min_stride;
};

/* A node of the trie that is being filled or updated. */
struct target {
    uint32_t place;
    unsigned end; /* the number of address bits that it and its parents look at */
    bool is_new;
};

/* The prefixes below one slot of a node. That of `top` itself belongs to them only `with_top`. */
struct subtree {
    const struct dp_tree_node *top;
    bool with_top;
};

static unsigned min(unsigned a, unsigned b) { return a < b ? a : b; }

static unsigned skipped_by(const struct dp_lpm_node *node) {
    return 64u * node->half + (unsigned)__builtin_popcountll(node->mask);
}

static const struct dp_tree_node *child_of(const struct builder *builder,
                                           const struct dp_tree_node *node, unsigned bit) {
    return &builder->nodes[node->children[bit]];
}

static uint32_t count_of(struct subtree below) {
    return below.top->count - (!below.with_top && below.top->value);
}

/* Goes down to where the prefixes part, but no further than `length` bits. */
static struct subtree narrow(const struct builder *builder, struct subtree below, unsigned length) {
    while (below.top->length < length && !(below.with_top && below.top->value)) {
        const struct dp_tree_node *left = child_of(builder, below.top, 0);
        const struct dp_tree_node *right = child_of(builder, below.top, 1);
        if (left->count && right->count)
            break;
        below = (struct subtree){left->count ? left : right, true};
    }
    return below;
}

/* The length of the longest prefix, or `enough` if there is one of at least that. */
static unsigned longest(const struct builder *builder, const struct dp_tree_node *node,
                        unsigned enough) {
    if (!node->count)
        return 0;
    unsigned found = min(node->length, enough);
    for (unsigned bit = 0; bit < 2 && found < enough; bit++) {
        unsigned there = longest(builder, child_of(builder, node, bit), enough);
        found = there > found ? there : found;
    }
    return found;
}

static void drop(struct dp_trie *trie, uint32_t slot) {
    if (!(slot & DP_LPM_NODE))
        return;
    const struct dp_lpm_node *node = dp_trie_node(trie, slot);
    for (size_t i = 0; i <= node->slot_mask; i++)
        drop(trie, node->slots[i]);
    dp_numbers_add(trie, &trie->recent.nodes, slot & ~DP_LPM_NODE);
}

static void stage(struct dp_trie *trie, const uint32_t *slot, uint32_t value) {
    if (*slot == value)
        return;
    dp_numbers_add(trie, &trie->stores, (uint32_t)(slot - (uint32_t *)trie->arena.words));
    dp_numbers_add(trie, &trie->stores, value);
}

static void write_slot(struct dp_trie *trie, const struct target *target, size_t index,
                       uint32_t value) {
    uint32_t *slot = &dp_trie_node(trie, target->place)->slots[index];
    if (target->is_new)
        *slot = value;
    else
        stage(trie, slot, value);
}

static uint32_t update(const struct builder *builder, uint32_t old, struct subtree below,
                       uint32_t cover, unsigned known);

/* Fills the slots that lie under `length` bits of address, from `first` on. `below` has the
 * prefixes there, and `value` is that of the longest shorter one in this node. Without `all`, it
 * passes over what is not dirty. */
static void fill(const struct builder *builder, const struct target *target, size_t first,
                 unsigned length, struct subtree below, uint32_t value, bool all) {
    struct dp_trie *trie = builder->trie;
    const struct dp_tree_node *top = below.top, *none = builder->nodes;
    if (trie->failed || !(all || top->dirty))
        return;
    size_t span = (size_t)1 << (target->end - length);
    bool is_here = top != none && top->length == length;
    if (is_here && below.with_top && top->value)
        value = top->value;
    /* Even without `with_top`: the node may have been built when it had no parent that long. */
    all |= is_here && top->value != top->published;
    if (span == 1) {
        uint32_t old = dp_trie_node(trie, target->place)->slots[first];
        uint32_t slot = update(builder, old, (struct subtree){top, !is_here}, value, length);
        write_slot(trie, target, first, slot);
    } else if (top == none) {
        for (size_t i = first; i < first + span; i++) {
            uint32_t old = dp_trie_node(trie, target->place)->slots[i];
            if (dp_unlikely(old & DP_LPM_NODE))
                drop(trie, old);
            write_slot(trie, target, i, value);
        }
    } else {
        for (unsigned bit = 0; bit < 2; bit++) {
            const struct dp_tree_node *half = is_here ? child_of(builder, top, bit)
                                              : dp_bit_at(top->high, top->low, length) == bit
                                                  ? top
                                                  : none;
            fill(builder, target, first + bit * span / 2, length + 1, (struct subtree){half, true},
                 value, all);
        }
    }
}

/* A new node that skips to bit `skipped`. `kept` is a node that is to go below it, or 0. */
static uint32_t build(const struct builder *builder, struct subtree below, uint32_t cover,
                      unsigned skipped, unsigned stride, uint32_t kept) {
    struct dp_trie *trie = builder->trie;
    struct target target = {dp_trie_allocate(trie, stride), skipped + stride, true};
    if (!target.place)
        return 0;
    struct dp_lpm_node *node = dp_trie_node(trie, target.place);
    bool half = skipped >= 64;
    node->bits = half ? below.top->low : below.top->high;
    node->mask = dp_top_bits(skipped - 64 * half);
    node->cover = cover;
    node->slot_mask = (uint16_t)((1u << stride) - 1);
    node->shift = (uint8_t)((64 - skipped % 64 - stride) % 64);
    node->half = half;
    node->built_for = count_of(below);
    memset(node->slots, 0, sizeof *node->slots << stride);
    if (kept)
        node->slots[dp_trie_node(trie, kept)->bits >> node->shift & node->slot_mask] = kept;
    fill(builder, &target, 0, skipped, below, 0, true);
    return DP_LPM_NODE | target.place;
}

static uint32_t build_afresh(const struct builder *builder, struct subtree below, uint32_t cover,
                             unsigned known) {
    unsigned skipped = below.top->length, stride = builder->min_stride;
    /* A node cannot skip bits of both halves, so one of its own ends the first. */
    if (known < 64 && skipped >= 64)
        return build(builder, below, cover, 63, 1, 0);
    while (stride < DP_MAX_STRIDE && 1u << stride < 2 * count_of(below))
        stride++;
    stride = min(stride, 64 - skipped % 64);
    stride = longest(builder, below.top, skipped + stride) - skipped;
    return build(builder, below, cover, skipped, stride, 0);
}

/* Gives what a slot is to hold in place of `old`. The nodes above have looked at `known` bits. */
static uint32_t update(const struct builder *builder, uint32_t old, struct subtree below,
                       uint32_t cover, unsigned known) {
    struct dp_trie *trie = builder->trie;
    uint32_t count = count_of(below);
    if (!count) {
        drop(trie, old);
        return cover;
    }
    if (old & DP_LPM_NODE) {
        const struct dp_lpm_node *node = dp_trie_node(trie, old);
        if (!below.top->dirty) {
            stage(trie, &node->cover, cover);
            return old;
        }
        /* Building again only when the number has doubled or halved spreads that cost thinly. */
        if (count > SMALL_SUBTREE && count < 2 * node->built_for && 2 * count > node->built_for) {
            unsigned skipped = skipped_by(node);
            struct subtree inside = narrow(builder, below, skipped);
            uint64_t high = node->half ? inside.top->high : node->bits;
            unsigned shared = dp_shared_bits(inside.top, high, node->half ? node->bits : 0);
            if (shared < skipped) /* a new prefix differs in the bits that the node skips */
                return build(builder, inside, cover, shared, min(USUAL_STRIDE, skipped - shared),
                             old);
            struct target target = {old & ~DP_LPM_NODE, skipped + dp_stride_of(node), false};
            stage(trie, &node->cover, cover);
            fill(builder, &target, 0, skipped, inside, 0, false);
            return old;
        }
        drop(trie, old);
    }
    return build_afresh(builder, narrow(builder, below, 128), cover, known);
}

bool dp_trie_prepare(struct dp_trie *trie, const struct dp_tree *tree) {
    const struct dp_tree_node *root = &tree->nodes[tree->root];
    /* Wide nodes make a small table shallow; a large one would only miss the cache for them. */
    struct builder builder = {trie, tree->nodes, root->count <= SMALL_TABLE ? USUAL_STRIDE : 2};
    trie->root = update(&builder, trie->lpm->root, (struct subtree){root, true}, 0, 0);
    return !trie->failed;
}
