/* What the drivers share. */
#pragma once
#include "core/output.h"
#include "ports/virtio.h"

/* Counts a frame that arrived but could not be taken in. */
void dp_driver_lose(struct dp_worker *worker, struct dp_port *port, const char *reason);

/* Sends at once, as the packets that it stands for, a GSO frame that the kernel has refused. */
void dp_send_in_segments(struct dp_worker *worker, struct dp_port *port, struct dp_frame *frame);

/* Ends a frame whose sending gave that errno. It is given back if the fault is the port's. */
void dp_driver_fail(struct dp_worker *worker, struct dp_port *port, struct dp_frame *frame,
                    int error);

/* Forwards frames that have arrived. The pieces of an oversize frame may make them more than one
 * batch. */
void dp_receive_all(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                    size_t count);

uint64_t dp_clock(void);

/* A buffer for a frame that arrives. If there is none, the frame counts as received and dropped. */
DP_INLINE struct dp_frame *dp_driver_take(struct dp_worker *worker, struct dp_port *port,
                                          size_t length) {
    struct dp_frame *frame = dp_pool_take(&worker->pool, length);
    if (dp_unlikely(!frame))
        dp_driver_lose(worker, port, length > DP_MAX_FRAME ? "too_big" : "no_buffer");
    return frame;
}
