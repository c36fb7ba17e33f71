#include "core/lpm.h"

/* No branch depends on a lookup, since no predictor could guess it. */
void dp_lpm_many(const struct dp_lpm *lpm, const union dp_address *const *addresses,
                 uint32_t *const *values, size_t count) {
    const struct dp_lpm opened = dp_lpm_open(lpm);
    struct {
        const void *at; /* a node, or a slot */
        uint32_t index, best;
    } open[DP_BATCH];
    for (size_t i = 0; i < count; i++)
        open[i].at = &opened.root, open[i].index = (uint32_t)i, open[i].best = 0;
    while (count) {
        size_t left = 0;
        for (size_t i = 0; i < count; i++) {
            uint32_t slot = dp_lpm_read(open[i].at), index = open[i].index, best = open[i].best;
            *values[index] = slot ? slot : best;
            open[left].index = index;
            open[left].best = best;
            open[left].at = dp_lpm_node(opened.nodes, slot & -(slot >> 31));
            __builtin_prefetch(open[left].at);
            left += slot >> 31;
        }
        count = left;
        for (size_t i = 0; i < count; i++) {
            const struct dp_lpm_node *node = open[i].at;
            uint32_t cover = dp_lpm_read(&node->cover);
            open[i].best = cover ? cover : open[i].best;
            __builtin_prefetch(open[i].at = dp_lpm_step(node, addresses[open[i].index]));
        }
    }
}
