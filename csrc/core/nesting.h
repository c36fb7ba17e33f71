/* The IP packets that lie inside one another in a frame, whatever the tunnels between them. */
#pragma once
#include "core/parse.h"

enum { DP_MAX_NESTING = 4 };

/* Outermost first. Each layer describes an IP packet that reaches to the end of the frame. */
struct dp_nesting {
    size_t count;
    struct dp_frame layers[DP_MAX_NESTING];
};

/* Walks inwards from the frame's `data` to a header of `protocol`: the one that has `tail` bytes
 * from its start to the frame's end, or the first one if `tail` is 0. Without such a header it
 * returns false, and leaves the layers that it has found. */
bool dp_find_nesting(struct dp_nesting *nesting, const struct dp_frame *frame, uint8_t protocol,
                     size_t tail);

DP_INLINE const struct dp_frame *dp_innermost(const struct dp_nesting *nesting) {
    return &nesting->layers[nesting->count - 1];
}
