#include "ports/driver.h"
#include "ports/live.h"

#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>

/* A frame's length is unknown until it is read, so it goes to a large buffer, and moves to a small
 * one if it fits. */
static size_t receive(struct dp_worker *worker, struct dp_port *port, struct dp_driver *driver,
                      struct dp_frame **frames) {
    struct dp_pool *pool = &worker->pool;
    size_t count = 0, large = 0, seen = 0;
    for (; seen < DP_BATCH && large < DP_LARGE_BATCH; seen++) {
        struct dp_frame *frame = dp_pool_take(pool, DP_MAX_FRAME);
        struct dp_virtio virtio;
        struct iovec parts[] = {{&virtio, sizeof virtio},
                                {frame ? frame->data : NULL, frame ? frame->length : 0}};
        ssize_t length = readv(driver->fd, parts, 2) - (ssize_t)sizeof virtio;
        if (length < 0 || !frame || length >= DP_MAX_FRAME) {
            if (frame)
                dp_pool_give(pool, frame);
            if (length < 0)
                break;
            dp_driver_lose(worker, port, frame ? "too_big" : "no_buffer");
            continue;
        }
        frame->length = (uint32_t)length;
        struct dp_frame *small =
            length <= DP_SMALL_FRAME ? dp_pool_take(pool, frame->length) : NULL;
        if (small) {
            memcpy(small->data, frame->data, frame->length);
            dp_pool_give(pool, frame);
            frame = small;
        }
        large += !small;
        dp_virtio_read(frame, &virtio);
        frames[count++] = frame;
    }
    dp_note_backlog(worker, driver, seen, seen < DP_BATCH && large < DP_LARGE_BATCH);
    return count;
}

static void transmit(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    const struct dp_driver *driver = port->driver;
    for (size_t i = 0; i < count; i++) {
        if (write(driver->fd, dp_virtio_write(frames[i]),
                  sizeof(struct dp_virtio) + frames[i]->length) < 0)
            dp_driver_fail(worker, port, frames[i], errno);
        else
            dp_sent(worker, port, &frames[i], 1);
    }
}

void dp_tap_attach(struct dp_port *port, struct dp_driver *driver, int fd) {
    *driver = (struct dp_driver){.fd = fd, .receive = receive};
    port->driver = driver;
    port->transmit = transmit;
}
