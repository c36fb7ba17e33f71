#include "ports/driver.h"
#include "core/offload.h"

#include <errno.h>
#include <time.h>

enum { NEEDS_CHECKSUM = 1 };

_Static_assert(sizeof(struct dp_virtio) + sizeof(struct dp_ethernet) + sizeof(struct dp_vlan) <=
                   DP_LINK_ROOM,
               "behaviours leave room for what a port adds");

/* Claims that do not fit the frame's fields become ones that dp_offload_check refuses. */
void dp_virtio_read(struct dp_frame *frame, const struct dp_virtio *header) {
    if (header->flags & NEEDS_CHECKSUM) {
        size_t tail = (size_t)frame->length - header->checksum_start;
        frame->flags |= DP_PARTIAL;
        frame->checksum_tail =
            tail <= UINT16_MAX && header->checksum_offset <= UINT8_MAX ? (uint16_t)tail : 0;
        frame->checksum_offset = (uint8_t)header->checksum_offset;
    }
    if (header->gso_type) {
        uint8_t kind = header->gso_type & ~DP_GSO_ECN;
        bool known = kind == DP_GSO_TCPV4 || kind == DP_GSO_TCPV6 || header->gso_type == DP_GSO_UDP;
        frame->flags |= DP_GSO;
        frame->gso_type = header->gso_type;
        frame->gso_size = known ? header->gso_size : 0;
    }
}

struct dp_virtio *dp_virtio_write(struct dp_frame *frame) {
    struct dp_virtio *header = (struct dp_virtio *)frame->data - 1;
    *header = (struct dp_virtio){0};
    if (frame->flags & DP_PARTIAL) {
        header->flags = NEEDS_CHECKSUM;
        header->checksum_start = (uint16_t)(frame->length - frame->checksum_tail);
        header->checksum_offset = frame->checksum_offset;
    }
    if (frame->flags & DP_GSO) {
        header->gso_type = frame->gso_type;
        header->gso_size = frame->gso_size;
        header->header_length = (uint16_t)(dp_packet_length(frame) - frame->gso_size);
    }
    return header;
}

void dp_driver_lose(struct dp_worker *worker, struct dp_port *port, const char *reason) {
    port->received++;
    dp_note_input_loss(worker);
    dp_count_drop(worker, reason);
}

void dp_driver_fail(struct dp_worker *worker, struct dp_frame *frame, int error) {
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
        dp_unsent(worker, frame, "port_down");
        break;
    default:
        dp_drop(worker, frame, error == EMSGSIZE ? "too_big" : "port_refused");
    }
}

uint64_t dp_clock(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * DP_SECOND + (uint64_t)now.tv_nsec;
}
