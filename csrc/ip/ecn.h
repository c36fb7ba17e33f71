/* The traffic class, and how a tunnel carries it: RFC 6040, and RFC 9601 for Ethernet payloads. */
#pragma once
#include "core/checksum.h"

enum { DP_NOT_ECT, DP_ECT_1, DP_ECT_0, DP_CE, DP_ECN = 3, DP_CLASS_SHIFT = 20 };

/* DSCP and ECN, of either family. */
DP_INLINE uint8_t dp_traffic_class(const struct dp_frame *frame) {
    return dp_is_ipv6(frame)
               ? (uint8_t)(be32toh(dp_ipv6(frame)->version_class_label) >> DP_CLASS_SHIFT)
               : dp_ipv4(frame)->tos;
}

static inline void dp_set_ecn(struct dp_frame *frame, uint8_t ecn) {
    uint32_t change = (dp_traffic_class(frame) ^ ecn) & DP_ECN;
    if (dp_is_ipv6(frame)) {
        dp_ipv6(frame)->version_class_label ^= htobe32(change << DP_CLASS_SHIFT);
    } else {
        dp_ipv4(frame)->tos ^= (uint8_t)change;
        dp_ipv4_seal(dp_ipv4(frame));
    }
}

/* Section 4.2, at a tunnel's end. `inner` is NULL if the payload is not IP. False if the packet
 * must be dropped, which is the only signal of congestion that its sender understands. */
DP_INLINE bool dp_merge_ecn(struct dp_frame *inner, uint8_t outer_class) {
    uint8_t outer = outer_class & DP_ECN;
    if (dp_likely(outer != DP_CE && outer != DP_ECT_1))
        return true;
    uint8_t own = inner ? dp_traffic_class(inner) & DP_ECN : DP_NOT_ECT;
    if (own == DP_NOT_ECT)
        return outer != DP_CE;
    if (own != DP_CE)
        dp_set_ecn(inner, outer);
    return true;
}
