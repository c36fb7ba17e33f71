/* The header in which Linux says what it has left undone on a frame. */
#pragma once
#include "core/offload.h"

/* struct virtio_net_hdr, in the host's byte order. */
struct DP_WIRE dp_virtio {
    uint8_t flags, gso_type;
    uint16_t header_length, gso_size, checksum_start, checksum_offset;
};

enum { DP_MAX_PIECES = 20 };

/* Notes on a received frame what its virtio header says. */
void dp_virtio_read(struct dp_frame *frame, const struct dp_virtio *header);

/* Writes the header of a frame that is to be sent, into the headroom. */
struct dp_virtio *dp_virtio_write(struct dp_frame *frame);

/* The header that an Ethernet frame would have come with, where XDP or a capture has lost it. TCP
 * that is longer than `mtu`, and whose checksum is not right, is taken to be merged. */
struct dp_virtio dp_virtio_infer(const uint8_t *bytes, size_t length, size_t mtu);

/* Whether the lengths in a frame's IP headers may have overflowed. */
DP_INLINE bool dp_is_oversize(const struct dp_virtio *header, size_t length) {
    return length > UINT16_MAX && header->gso_type;
}

/* Takes in such a frame as up to DP_MAX_PIECES merged frames of the usual size, and returns how
 * many. It may change `bytes`. */
size_t dp_take_oversize(struct dp_worker *worker, struct dp_port *port, uint8_t *bytes,
                        size_t length, const struct dp_virtio *header, struct dp_frame **frames);
