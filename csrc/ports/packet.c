/* AF_PACKET. Small frames arrive in the ring. Of a larger one the ring holds only a notice, and the
 * kernel queues the whole frame on the socket (PACKET_COPY_THRESH), so their order is kept. */
#include "ports/driver.h"
#include "ports/live.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

/* Takes the next frame off the socket's queue, even if there is no room for it. */
static bool read_whole(int fd, uint8_t *data, size_t length, struct dp_virtio *virtio) {
    struct iovec parts[] = {{virtio, sizeof *virtio}, {data, data ? length : 0}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 2};
    ssize_t size = recvmsg(fd, &message, MSG_DONTWAIT);
    /* A pending error comes before the frame, which must leave the queue all the same. */
    if (size < 0 && errno == ENETDOWN)
        size = recvmsg(fd, &message, MSG_DONTWAIT);
    return data && size == (ssize_t)(sizeof *virtio + length);
}

/* Returns how many frames it has made of the slot. */
static size_t take_slot(struct dp_worker *worker, struct dp_port *port, int fd,
                        const struct tpacket2_hdr *slot, struct dp_frame **frames) {
    const uint8_t *start = (const uint8_t *)slot + slot->tp_mac;
    struct dp_virtio virtio = ((const struct dp_virtio *)start)[-1];
    size_t length = slot->tp_len;
    bool oversize = dp_is_oversize(&virtio, length) && length <= DP_MAX_OVERSIZE;
    struct dp_frame *frame = oversize ? NULL : dp_driver_take(worker, port, length);
    uint8_t *data = oversize ? worker->pool.oversize : frame ? frame->data : NULL;
    bool whole = slot->tp_snaplen == length;
    if (slot->tp_status & TP_STATUS_COPY)
        whole = read_whole(fd, data, length, &virtio);
    else if (data && whole)
        memcpy(data, start, length);
    if (!data)
        return 0;
    if (!whole) {
        if (frame)
            dp_pool_give(&worker->pool, frame);
        dp_driver_lose(worker, port, "socket_buffer_full");
        return 0;
    }
    if (oversize)
        return dp_take_oversize(worker, port, data, length, &virtio, frames);
    dp_virtio_read(*frames = frame, &virtio);
    return 1;
}

/* The kernel takes a VLAN tag out of the frame before any socket sees it. */
static void restore_tag(struct dp_frame *frame, const struct tpacket2_hdr *slot) {
    if (slot->tp_status & TP_STATUS_VLAN_VALID && frame->length >= sizeof(struct dp_ethernet))
        dp_tag(frame,
               slot->tp_status & TP_STATUS_VLAN_TPID_VALID ? slot->tp_vlan_tpid : DP_ETHERTYPE_VLAN,
               slot->tp_vlan_tci);
}

static size_t receive(struct dp_worker *worker, struct dp_port *port, struct dp_driver *driver,
                      struct dp_frame **frames) {
    size_t count = 0, large = 0, seen = 0;
    bool emptied = false;
    for (; seen < DP_BATCH && count < DP_BATCH && large < DP_LARGE_BATCH; seen++) {
        struct tpacket2_hdr *slot = (void *)(driver->ring + driver->slot * DP_RING_SLOT);
        if ((emptied = !(__atomic_load_n(&slot->tp_status, __ATOMIC_ACQUIRE) & TP_STATUS_USER)))
            break;
        for (size_t taken = take_slot(worker, port, driver->fd, slot, frames + count); taken--;
             count++) {
            restore_tag(frames[count], slot);
            large += dp_is_large(&worker->pool, frames[count]);
        }
        __atomic_store_n(&slot->tp_status, TP_STATUS_KERNEL, __ATOMIC_RELEASE);
        driver->slot = (driver->slot + 1) % DP_RING_SLOTS;
    }
    dp_note_backlog(worker, driver, seen, emptied);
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
            } else if (frames[done]->flags & DP_GSO && errno == ENOBUFS && driver->bypasses_qdisc) {
                dp_send_in_segments(worker, port, frames[done++]);
            } else {
                dp_driver_fail(worker, port, frames[done++], errno);
            }
        }
    }
}

void dp_packet_attach(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring) {
    *driver = (struct dp_driver){.fd = fd, .receive = receive, .ring = ring};
    port->driver = driver;
    port->transmit = transmit;
}

void dp_packet_add(struct dp_port *port, struct dp_driver *driver, int fd, uint8_t *ring) {
    *driver = (struct dp_driver){.fd = fd, .receive = receive, .ring = ring, .slot = driver->slot};
    ((struct dp_driver *)port->driver)->side = driver;
}
