/* AF_XDP. The kernel, or in zero-copy mode the NIC, fills chunks of the socket's own memory. Frames
 * are copied between those and the pool, whose buffers cross pages and are held for long. */
#include "ports/driver.h"
#include "ports/live.h"

#include <errno.h>
#include <linux/if_xdp.h>
#include <sys/socket.h>

enum { KICKS = 64, AHEAD = 4 };

static uint32_t load(const uint32_t *position) {
    return __atomic_load_n(position, __ATOMIC_ACQUIRE);
}

static void publish(uint32_t *position, uint32_t value) {
    __atomic_store_n(position, value, __ATOMIC_RELEASE);
}

static struct xdp_desc *descriptor(const struct dp_xdp_ring *ring, uint32_t position) {
    return (struct xdp_desc *)ring->entries + position % DP_XDP_CHUNKS;
}

static uint64_t *address(const struct dp_xdp_ring *ring, uint32_t position) {
    return (uint64_t *)ring->entries + position % DP_XDP_CHUNKS;
}

static size_t receive(struct dp_worker *worker, struct dp_port *port, struct dp_driver *driver,
                      struct dp_frame **frames) {
    struct dp_xdp *xdp = (struct dp_xdp *)driver;
    uint32_t next = *xdp->received.consumer, waiting = load(xdp->received.producer) - next;
    uint32_t filled = *xdp->fill.producer;
    size_t count = 0;
    dp_note_backlog(worker, &xdp->driver, waiting < DP_BATCH ? waiting : DP_BATCH,
                    waiting <= DP_BATCH);
    if (!waiting)
        return 0;
    for (uint32_t end = next + (waiting < DP_BATCH ? waiting : DP_BATCH); next != end; next++) {
        const struct xdp_desc *chunk = descriptor(&xdp->received, next);
        if (end - next > AHEAD)
            __builtin_prefetch(xdp->memory + descriptor(&xdp->received, next + AHEAD)->addr);
        struct dp_frame *frame = dp_driver_take(worker, port, chunk->len);
        if (frame) {
            memcpy(frame->data, xdp->memory + chunk->addr, chunk->len);
            if (xdp->is_veth) { /* XDP does not say that the peer has left a checksum unfinished */
                struct dp_virtio virtio = dp_virtio_infer(frame->data, frame->length, SIZE_MAX);
                dp_virtio_read(frame, &virtio);
            }
            frames[count++] = frame;
        }
        *address(&xdp->fill, filled++) = chunk->addr;
    }
    publish(xdp->received.consumer, next);
    publish(xdp->fill.producer, filled);
    if (*xdp->fill.flags & XDP_RING_NEED_WAKEUP)
        recvfrom(xdp->driver.fd, NULL, 0, MSG_DONTWAIT, NULL, NULL);
    return count;
}

/* In copy mode each call sends a few dozen frames, and asks for another. */
static void kick(struct dp_xdp *xdp) {
    for (int i = 0; i < KICKS && *xdp->send.flags & XDP_RING_NEED_WAKEUP &&
                    load(xdp->send.consumer) != *xdp->send.producer;
         i++)
        if (!sendto(xdp->driver.fd, NULL, 0, MSG_DONTWAIT, NULL, 0) ||
            (errno != EAGAIN && errno != EBUSY))
            break;
}

static void reclaim(struct dp_xdp *xdp) {
    uint32_t next = *xdp->completed.consumer;
    for (uint32_t end = load(xdp->completed.producer); next != end; next++)
        xdp->free[xdp->free_count++] = (uint32_t)*address(&xdp->completed, next);
    publish(xdp->completed.consumer, next);
}

static void transmit(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    struct dp_xdp *xdp = port->driver;
    for (size_t done = 0, start; done < count;) {
        reclaim(xdp);
        uint32_t next = *xdp->send.producer;
        for (start = done; done < count && xdp->free_count && frames[done]->length <= xdp->chunk;
             done++) {
            struct xdp_desc chunk = {xdp->free[--xdp->free_count], frames[done]->length, 0};
            memcpy(xdp->memory + chunk.addr, frames[done]->data, chunk.len);
            *descriptor(&xdp->send, next++) = chunk;
        }
        publish(xdp->send.producer, next);
        dp_sent(worker, port, frames + start, done - start);
        kick(xdp);
        if (done == start)
            dp_driver_fail(worker, port, frames[done++], xdp->free_count ? EMSGSIZE : ENOBUFS);
    }
}

void dp_xdp_attach(struct dp_port *port, struct dp_xdp *xdp, int fd) {
    xdp->driver = (struct dp_driver){.fd = fd, .receive = receive};
    for (uint32_t i = 0; i < DP_XDP_CHUNKS; i++) {
        *address(&xdp->fill, i) = (uint64_t)i * xdp->chunk;
        xdp->free[i] = (DP_XDP_CHUNKS + i) * xdp->chunk;
    }
    xdp->free_count = DP_XDP_CHUNKS;
    publish(xdp->fill.producer, DP_XDP_CHUNKS);
    port->driver = xdp;
    port->transmit = transmit;
}
