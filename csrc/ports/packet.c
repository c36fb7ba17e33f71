/* AF_PACKET. Small frames arrive in the ring. Of a larger one the ring holds only a notice, and the
 * kernel queues the whole frame on the socket (PACKET_COPY_THRESH), so their order is kept. */
#include "ports/driver.h"
#include "ports/live.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

static bool read_whole(int fd, struct dp_frame *frame, struct dp_virtio *virtio) {
    struct iovec parts[] = {{virtio, sizeof *virtio},
                            {frame ? frame->data : NULL, frame ? frame->length : 0}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    ssize_t size = recvmsg(fd, &message, MSG_DONTWAIT);
    /* A pending error comes before the frame, which must leave the queue all the same. */
    if (size < 0 && errno == ENETDOWN)
        size = recvmsg(fd, &message, MSG_DONTWAIT);
    return frame && size == (ssize_t)(sizeof *virtio + frame->length);
}

static struct dp_frame *take_slot(struct dp_worker *worker, struct dp_port *port,
                                  const struct tpacket2_hdr *slot) {
    const struct dp_driver *driver = port->driver;
    const uint8_t *start = (const uint8_t *)slot + slot->tp_mac;
    struct dp_virtio virtio = ((const struct dp_virtio *)start)[-1];
    struct dp_frame *frame = dp_driver_take(worker, port, slot->tp_len);
    bool whole = slot->tp_snaplen == slot->tp_len;
    if (slot->tp_status & TP_STATUS_COPY)
        whole = read_whole(driver->fd, frame, &virtio);
    else if (frame && whole)
        memcpy(frame->data, start, frame->length);
    if (!frame)
        return NULL;
    if (!whole) {
        dp_pool_give(&worker->pool, frame);
        dp_driver_lose(worker, port, "socket_buffer_full");
        return NULL;
    }
    dp_virtio_read(frame, &virtio);
    /* The kernel takes a VLAN tag out of the frame before any socket sees it. */
    if (slot->tp_status & TP_STATUS_VLAN_VALID && frame->length >= sizeof(struct dp_ethernet))
        dp_tag(frame,
               slot->tp_status & TP_STATUS_VLAN_TPID_VALID ? slot->tp_vlan_tpid : DP_ETHERTYPE_VLAN,
               slot->tp_vlan_tci);
    return frame;
}

static size_t receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames) {
    struct dp_driver *driver = port->driver;
    size_t count = 0, large = 0, seen = 0;
    for (; seen < DP_BATCH && large < DP_LARGE_BATCH; seen++) {
        struct tpacket2_hdr *slot = (void *)(driver->ring + driver->slot * DP_RING_SLOT);
        if (!(__atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER))
            break;
        if ((frames[count] = take_slot(worker, port, slot)))
            large += dp_is_large(&worker->pool, frames[count++]);
        __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        driver->slot = (driver->slot + 1) % DP_RING_SLOTS;
    }
    dp_note_backlog(worker, driver, seen, seen < DP_BATCH && large < DP_LARGE_BATCH);
    return count;
}

static void transmit(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count) {
    const struct dp_driver *driver = port->driver;
    struct mmsghdr messages[DP_BATCH];
    struct iovec parts[DP_BATCH];
    for (size_t size; count; frames += size, count -= size) {
        size = count < DP_BATCH ? count : DP_BATCH;
        for (size_t i = 0; i < size; i++) {
            parts[i] = (struct iovec){dp_virtio_write(frames[i]),
                                      sizeof(struct dp_virtio) + frames[i]->length};
            messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
        }
        for (size_t done = 0; done < size;) {
            int sent = sendmmsg(driver->fd, messages + done, (unsigned)(size - done), MSG_DONTWAIT);
            if (sent > 0) {
                dp_sent(worker, port, frames + done, (size_t)sent);
                done += (size_t)sent;
            } else {
                dp_driver_fail(worker, frames[done++], errno);
            }
        }
    }
}

void dp_packet_attach(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring) {
    *driver = (struct dp_driver){.fd = fd, .receive = receive, .ring = ring};
    port->driver = driver;
    port->transmit = transmit;
}
