/* Frames as Linux hands them over: checksums unfinished, many packets in one. */
#pragma once
#include "core/gso.h"
#include "core/worker.h"

/* Holds a driver's claims against the parsed frame, of which the parser cut `trimmed` bytes of
 * padding. Returns NULL, or the reason to drop it. */
const char *dp_offload_check(struct dp_frame *frame, size_t trimmed);

/* The length of the longest packet that the frame stands for. */
size_t dp_packet_length(const struct dp_frame *frame);

void dp_finish_checksum(struct dp_frame *frame);

/* Turns a frame into packets as a wire would carry them. */
void dp_to_wire(struct dp_worker *worker, struct dp_frame *frame, dp_then then,
                const void *context);

/* Whether a parsed frame with DP_PARTIAL can leave by that port as it is. */
bool dp_port_takes_offloads(const struct dp_port *port, const struct dp_frame *frame);
