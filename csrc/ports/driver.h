/* What the drivers share. */
#pragma once
#include "core/output.h"

/* Linux's struct virtio_net_hdr, in the host's byte order. */
struct DP_WIRE dp_virtio {
    uint8_t flags, gso_type;
    uint16_t header_length, gso_size, checksum_start, checksum_offset;
};

/* Notes on a received frame what its virtio header says. */
void dp_virtio_read(struct dp_frame *frame, const struct dp_virtio *header);

/* Writes the header of a frame that is to be sent, into the headroom. */
struct dp_virtio *dp_virtio_write(struct dp_frame *frame);

/* Counts a frame that arrived but could not be taken in. */
void dp_driver_lose(struct dp_worker *worker, struct dp_port *port, const char *reason);

/* Ends a frame whose sending gave that errno. It is given back if the fault is the port's. */
void dp_driver_fail(struct dp_worker *worker, struct dp_frame *frame, int error);

uint64_t dp_clock(void);

/* A buffer for a frame that arrives. If there is none, the frame counts as received and dropped. */
DP_INLINE struct dp_frame *dp_driver_take(struct dp_worker *worker, struct dp_port *port,
                                          size_t length) {
    struct dp_frame *frame = dp_pool_take(&worker->pool, length);
    if (dp_unlikely(!frame))
        dp_driver_lose(worker, port, length > DP_MAX_FRAME ? "too_big" : "no_buffer");
    return frame;
}
