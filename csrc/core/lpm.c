#include "core/lpm.h"

#include <stdlib.h>

enum { MIN_STRIDE = 8, MAX_STRIDE = 16, SMALL_TABLE = 4096 };

struct builder {
    struct dp_lpm *lpm;
    unsigned min_stride;
    bool failed;
};

static unsigned min(unsigned a, unsigned b) { return a < b ? a : b; }

static uint64_t top_bits(unsigned count) { return count ? ~0ull << (64 - min(count, 64)) : 0; }

static int compare(const void *left, const void *right) {
    const struct dp_prefix *a = left, *b = right;
    if (a->high != b->high)
        return a->high < b->high ? -1 : 1;
    if (a->low != b->low)
        return a->low < b->low ? -1 : 1;
    return (int)a->length - (int)b->length;
}

static unsigned shared_bits(const struct dp_prefix *a, const struct dp_prefix *b) {
    if (a->high != b->high)
        return (unsigned)__builtin_clzll(a->high ^ b->high);
    return a->low != b->low ? 64 + (unsigned)__builtin_clzll(a->low ^ b->low) : 128;
}

static struct dp_lpm_node *node_at(struct builder *builder, size_t place) {
    return (void *)(builder->lpm->nodes + place);
}

static size_t add_node(struct builder *builder, size_t slots) {
    struct dp_lpm *lpm = builder->lpm;
    size_t words = (sizeof(struct dp_lpm_node) + slots * sizeof(uint32_t) + 7) / 8;
    if (lpm->used + words > lpm->capacity) {
        size_t capacity = 2 * (lpm->used + words);
        uint64_t *nodes = capacity < DP_LPM_NODE ? dp_map(capacity * 8) : NULL;
        if (!nodes) {
            builder->failed = true;
            return 0;
        }
        if (lpm->used)
            memcpy(nodes, lpm->nodes, lpm->used * 8);
        dp_unmap(lpm->nodes, lpm->capacity * 8);
        lpm->nodes = nodes;
        lpm->capacity = capacity;
    }
    lpm->used += words;
    return lpm->used - words;
}

static size_t slot_of(const struct dp_lpm_node *node, const struct dp_prefix *prefix) {
    return (node->in_low ? prefix->low : prefix->high) >> node->shift & node->slot_mask;
}

/* The slot for the sorted prefixes in [first, end), which `inherited` covers. */
static uint32_t build(struct builder *builder, const struct dp_prefix *first,
                      const struct dp_prefix *end, uint32_t inherited) {
    unsigned skipped = shared_bits(first, end - 1), longest = 0;
    for (const struct dp_prefix *prefix = first; prefix < end; prefix++) {
        skipped = min(skipped, prefix->length);
        longest = prefix->length > longest ? prefix->length : longest;
    }
    unsigned stride = builder->min_stride;
    while (stride < MAX_STRIDE && (ptrdiff_t)1 << stride < 2 * (end - first))
        stride++;
    stride = min(min(stride, longest - skipped), 64 - skipped % 64);

    size_t place = add_node(builder, (size_t)1 << stride);
    if (builder->failed)
        return 0;
    struct dp_lpm_node node = {.high = first->high,
                               .low = first->low,
                               .high_mask = top_bits(skipped),
                               .low_mask = top_bits(skipped > 64 ? skipped - 64 : 0),
                               .miss = inherited,
                               .slot_mask = (uint16_t)((1u << stride) - 1),
                               .shift = (uint8_t)((64 - skipped % 64 - stride) % 64),
                               .in_low = skipped >= 64};
    *node_at(builder, place) = node;
    for (size_t slot = 0; slot <= node.slot_mask; slot++)
        node_at(builder, place)->slots[slot] = inherited;

    /* In sorted order a prefix comes before all that it covers, so these overwrite it. */
    while (first < end && !builder->failed) {
        size_t slot = slot_of(&node, first), span = 1;
        const struct dp_prefix *next = first + 1;
        uint32_t value = first->value;
        if (first->length <= skipped + stride) {
            span <<= skipped + stride - first->length;
        } else {
            while (next < end && slot_of(&node, next) == slot)
                next++;
            value = build(builder, first, next, node_at(builder, place)->slots[slot]);
        }
        while (span--)
            node_at(builder, place)->slots[slot++] = value;
        first = next;
    }
    return DP_LPM_NODE | (uint32_t)place;
}

bool dp_lpm_build(struct dp_lpm *lpm, struct dp_prefix *prefixes, size_t count) {
    *lpm = (struct dp_lpm){0};
    if (!count)
        return true;
    qsort(prefixes, count, sizeof *prefixes, compare);
    /* Wide nodes make a small table shallow; a large one would only miss the cache for them. */
    struct builder builder = {.lpm = lpm, .min_stride = count <= SMALL_TABLE ? MIN_STRIDE : 2};
    lpm->root = build(&builder, prefixes, prefixes + count, 0);
    return !builder.failed;
}

void dp_lpm_destroy(struct dp_lpm *lpm) {
    dp_unmap(lpm->nodes, lpm->capacity * 8);
    *lpm = (struct dp_lpm){0};
}

uint32_t dp_lpm_find(const struct dp_lpm *lpm, uint64_t high, uint64_t low) {
    return dp_lpm_lookup(lpm, high, low);
}
