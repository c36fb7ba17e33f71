/* The hash of the NetFPGA's tool flow: the XOR of a flow's words of some width.
 * docs/reference/balance-formats.md defines it. */
#pragma once
#include "core/hash.h"

/* Appends `size` bits to a number that is kept folded to `span` bits. */
DP_INLINE uint64_t dp_fold_in(uint64_t sum, uint32_t next, unsigned size, unsigned span) {
    return ((sum << size | sum >> (span - size)) & UINT64_MAX >> (64 - span)) ^ next;
}

/* Puts the fold in the top `width` bits of a keyed hash, which choose the bucket. The other bits
 * still tell the flows of a bucket apart. `rest` is from dp_hash_ports. */
DP_INLINE uint64_t dp_with_fold(uint64_t hash, const union dp_address *source,
                                const union dp_address *destination, uint64_t rest,
                                unsigned width) {
    unsigned span = 64 - 64 % width;
    uint64_t sum = 0, folded = 0;
    for (size_t i = 0; i < 4; i++)
        sum = dp_fold_in(sum, be32toh(source->quads[i]), 32, span);
    for (size_t i = 0; i < 4; i++)
        sum = dp_fold_in(sum, be32toh(destination->quads[i]), 32, span);
    sum = dp_fold_in(sum, (uint32_t)(rest >> 32), 8, span);
    sum = dp_fold_in(sum, (uint32_t)rest, 32, span);
    for (unsigned at = 0; at < span; at += width)
        folded ^= sum >> at;
    return folded << (64 - width) | (hash & UINT64_MAX >> width);
}
