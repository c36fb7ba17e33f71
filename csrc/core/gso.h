/* Cuts merged frames into the packets that they stand for, or into shorter merged frames. */
#pragma once
#include "core/nesting.h"

/* As in the virtio header. */
enum { DP_GSO_TCPV4 = 1, DP_GSO_TCPV6 = 4, DP_GSO_UDP = 5, DP_GSO_ECN = 0x80 };

struct dp_merged {
    const uint8_t *data;
    size_t transport, headers; /* where its innermost transport header starts, and ends */
    size_t payload, gso_size;
    uint8_t gso_type;
    struct dp_nesting nesting;
};

/* Finds the headers of a frame with DP_GSO. `tail` is as for dp_find_nesting. False if the frame
 * is not what its gso_type says. */
bool dp_parse_merged(struct dp_merged *merged, const struct dp_frame *frame, size_t tail);

/* Fills `piece`, whose length says how much it takes, with the headers and the payload from `done`
 * on. That must be where a segment starts. A piece of one segment has its checksums finished, and
 * a longer one is a merged frame again. */
void dp_cut(const struct dp_merged *merged, size_t done, struct dp_frame *piece);

/* Where TCP or UDP has its checksum. */
DP_INLINE uint8_t dp_checksum_offset(uint8_t protocol) {
    return protocol == DP_PROTOCOL_TCP ? offsetof(struct dp_tcp, checksum)
                                       : offsetof(struct dp_udp, checksum);
}
