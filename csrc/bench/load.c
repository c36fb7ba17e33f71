#include "bench/load.h"
#include "ports/driver.h"
#include "ports/live.h"

#include <sys/socket.h>
#include <time.h>

enum { BURST = 8 };
#define PROBE_GAP DP_MILLISECOND

static const char *next_frame(struct dp_load *load) {
    const char *frame = load->bytes + load->next * load->length;
    load->next = load->next + 1 == load->count ? 0 : load->next + 1;
    return frame;
}

static size_t fill(struct dp_worker *worker, struct dp_port *port, struct dp_load *load,
                   struct dp_frame **frames) {
    size_t count = 0;
    for (size_t i = 0; i < DP_BATCH; i++) {
        const uint64_t *start = load->starts ? load->starts + load->next : NULL;
        const size_t length = start ? start[1] - start[0] : load->length;
        const uint8_t *bytes = (const uint8_t *)next_frame(load) + (start ? *start : 0);
        if (!(frames[count] = dp_driver_take(worker, port, length)))
            continue;
        memcpy(frames[count]->data, bytes, length);
        if (worker->replaying) {
            struct dp_virtio header = dp_virtio_infer(bytes, length, port->mtu);
            dp_virtio_read(frames[count], &header);
        }
        count++;
    }
    return count;
}

uint64_t dp_forward_for(struct dp_threads *threads, struct dp_worker *worker, struct dp_port *port,
                        struct dp_load *load, uint64_t nanoseconds) {
    uint64_t total = 0;
    for (uint64_t end = dp_clock() + nanoseconds;
         dp_clock() < end && dp_threads_enter(threads, worker); dp_threads_leave(threads, worker)) {
        for (size_t i = 0; i < worker->port_count; i++)
            worker->ports[i].transmit = dp_sent;
        struct dp_frame *frames[DP_BATCH];
        size_t count = fill(worker, port, load, frames);
        dp_receive(worker, port, frames, count);
        dp_run(worker);
        total += count;
    }
    return total;
}

uint64_t dp_measure(struct dp_worker *worker, struct dp_port *port, struct dp_load *load,
                    size_t batches) {
    void (*log)(struct dp_worker *, struct dp_port *, struct dp_frame **, size_t) = port->transmit;
    uint64_t total = 0, began = worker->now;
    do {
        for (size_t i = 0; i < worker->port_count; i++)
            worker->ports[i].transmit = batches ? dp_sent : log;
        struct dp_frame *frames[DP_BATCH];
        size_t count = fill(worker, port, load, frames);
        uint64_t start = dp_clock();
        dp_advance(worker, began + total);
        dp_receive(worker, port, frames, count);
        dp_run(worker);
        total += batches ? dp_clock() - start : 0;
    } while (batches--);
    return total;
}

uint64_t dp_generate(int fd, int probe_fd, struct dp_load *load, double rate,
                     uint64_t nanoseconds) {
    struct mmsghdr messages[BURST];
    struct iovec parts[BURST];
    uint64_t start = dp_clock(), probe_at = 0, sent = 0;
    for (uint64_t time; (time = dp_clock() - start) < nanoseconds;) {
        if (time >= probe_at) {
            struct timespec now;
            clock_gettime(CLOCK_REALTIME, &now);
            send(probe_fd, &now, sizeof now, MSG_DONTWAIT);
            probe_at = time + PROBE_GAP;
        }
        double due = rate ? rate * (double)time / DP_SECOND - (double)sent : BURST;
        unsigned count = due < 0 ? 0 : due < BURST ? (unsigned)due : BURST;
        for (unsigned i = 0; i < count; i++) {
            parts[i] = (struct iovec){(void *)next_frame(load), load->length};
            messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
        }
        /* A frame that finds a queue full has been offered too, and ends the call. */
        int taken = count ? sendmmsg(fd, messages, count, MSG_DONTWAIT) : 0;
        sent += taken < 0 ? 1 : (uint64_t)taken;
    }
    return sent;
}

void dp_pass_through(struct dp_worker *worker, const char mac[6], uint64_t nanoseconds) {
    struct dp_port *in = &worker->ports[0], *out = &worker->ports[1];
    const struct dp_driver *driver = in->driver;
    for (uint64_t end = dp_clock() + nanoseconds; dp_clock() < end;) {
        struct dp_frame *frames[DP_BATCH];
        size_t count = driver->receive(worker, in, in->driver, frames);
        for (size_t i = 0; i < count; i++)
            memcpy(frames[i]->data, mac, sizeof out->mac);
        in->received += count;
        out->transmit(worker, out, frames, count);
    }
}
