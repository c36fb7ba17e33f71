#include "ports/driver.h"

#include <errno.h>
#include <time.h>

void dp_driver_lose(struct dp_worker *worker, struct dp_port *port, const char *reason) {
    port->received++;
    dp_note_input_loss(worker);
    dp_count_drop(worker, reason);
}

static void send_segment(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    struct dp_port *port = (struct dp_port *)context;
    dp_push(frame, frame->link_length);
    port->transmit(worker, port, &frame, 1);
}

void dp_send_in_segments(struct dp_worker *worker, struct dp_port *port, struct dp_frame *frame) {
    uint16_t vlan;
    dp_parse_link(frame, &vlan);
    dp_to_wire(worker, frame, send_segment, port);
}

void dp_driver_fail(struct dp_worker *worker, struct dp_port *port, struct dp_frame *frame,
                    int error) {
    if (error == EINVAL && frame->flags & DP_GSO) { /* before Linux 6.2, any of UDP */
        dp_send_in_segments(worker, port, frame);
        return;
    }
    switch (error) {
    case EAGAIN:
    case ENOBUFS:
    case ENOMEM:
        dp_unsent(worker, frame, "port_full");
        break;
    case ENETDOWN:
    case ENXIO:
    case EIO:
    case EBADFD:
    case EBADF: /* its interface has gone, and so has its socket */
    case ENODEV:
        dp_unsent(worker, frame, "port_down");
        break;
    default:
        dp_drop(worker, frame, error == EMSGSIZE ? "too_big" : "port_refused");
    }
}

void dp_receive_all(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                    size_t count) {
    for (size_t size; count; frames += size, count -= size) {
        size = count < DP_BATCH ? count : DP_BATCH;
        dp_receive(worker, port, frames, size);
        dp_run(worker);
    }
}

uint64_t dp_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * DP_SECOND + (uint64_t)now.tv_nsec;
}
