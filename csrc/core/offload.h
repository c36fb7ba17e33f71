/* Frames as Linux hands them over: checksums unfinished, many packets in one. */
#pragma once
#include "core/worker.h"

/* As in the virtio header. */
enum { DP_GSO_TCPV4 = 1, DP_GSO_TCPV6 = 4, DP_GSO_UDP = 5, DP_GSO_ECN = 0x80 };

/* Holds a driver's claims against the parsed frame, of which the parser cut `trimmed` bytes of
 * padding. Returns NULL, or the reason to drop it. */
const char *dp_offload_check(struct dp_frame *frame, size_t trimmed);

/* The length of the longest packet that the frame stands for. */
size_t dp_packet_length(const struct dp_frame *frame);

void dp_finish_checksum(struct dp_frame *frame);

/* Turns a frame into packets as a wire would carry them. */
void dp_to_wire(struct dp_worker *worker, struct dp_frame *frame, dp_then then,
                const void *context);

/* A virtio header cannot describe a GSO frame that is inside a tunnel. */
DP_INLINE bool dp_gso_is_tunnelled(const struct dp_frame *frame) {
    return frame->length - frame->checksum_tail != frame->transport;
}
