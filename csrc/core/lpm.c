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
    return (node->half ? prefix->low : prefix->high) >> node->shift & node->slot_mask;
}

/* The slot for the sorted prefixes in [first, end), which `inherited` covers. The nodes above
 * have looked at `known` bits. */
static uint32_t build(struct builder *builder, const struct dp_prefix *first,
                      const struct dp_prefix *end, uint32_t inherited, unsigned known) {
    unsigned skipped = shared_bits(first, end - 1), longest = 0;
    for (const struct dp_prefix *prefix = first; prefix < end; prefix++) {
        skipped = min(skipped, prefix->length);
        longest = prefix->length > longest ? prefix->length : longest;
    }
    unsigned stride = builder->min_stride;
    while (stride < MAX_STRIDE && (ptrdiff_t)1 << stride < 2 * (end - first))
        stride++;
    /* A node cannot skip bits of both halves, so one of its own ends the first. */
    if (known < 64 && skipped >= 64) {
        skipped = 63;
        stride = 1;
    }
    stride = min(min(stride, longest - skipped), 64 - skipped % 64);

    size_t place = add_node(builder, (size_t)1 << stride);
    if (builder->failed)
        return 0;
    struct dp_lpm_node node = {.bits = skipped < 64 ? first->high : first->low,
                               .mask = top_bits(skipped < 64 ? skipped : skipped - 64),
                               .miss = inherited,
                               .slot_mask = (uint16_t)((1u << stride) - 1),
                               .shift = (uint8_t)((64 - skipped % 64 - stride) % 64),
                               .half = skipped >= 64};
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
            value =
                build(builder, first, next, node_at(builder, place)->slots[slot], skipped + stride);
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
    lpm->root = build(&builder, prefixes, prefixes + count, 0, 0);
    return !builder.failed;
}

void dp_lpm_destroy(struct dp_lpm *lpm) {
    dp_unmap(lpm->nodes, lpm->capacity * 8);
    *lpm = (struct dp_lpm){0};
}

uint32_t dp_lpm_find(const struct dp_lpm *lpm, uint64_t high, uint64_t low) {
    return dp_lpm_ipv6(lpm, &(union dp_address){.words = {htobe64(high), htobe64(low)}});
}

/* No branch depends on a lookup, since no predictor could guess it. */
void dp_lpm_many(const struct dp_lpm *lpm, const union dp_address *const *addresses,
                 uint32_t *const *values, size_t count) {
    const uint64_t *nodes = lpm->nodes;
    struct {
        const void *at; /* a node, or a slot */
        size_t index;
    } open[DP_BATCH];
    for (size_t i = 0; i < count; i++)
        open[i].at = &lpm->root, open[i].index = i;
    while (count) {
        size_t left = 0;
        for (size_t i = 0; i < count; i++) {
            size_t index = open[i].index;
            uint32_t slot = *values[index] = *(const uint32_t *)open[i].at;
            open[left].index = index;
            open[left].at = dp_lpm_node(nodes, slot & -(slot >> 31));
            __builtin_prefetch(open[left].at);
            left += slot >> 31;
        }
        count = left;
        for (size_t i = 0; i < count; i++)
            __builtin_prefetch(open[i].at = dp_lpm_step(open[i].at, addresses[open[i].index]));
    }
}
