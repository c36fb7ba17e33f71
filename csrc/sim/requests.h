/* Synthetic clients and servers. A connection carries one request and its response, in real TCP
 * packets with timestamps. The request says how long it takes, and the client repeats what is lost.
 */
#pragma once
#include "core/worker.h"

enum { DP_CLIENT_PORTS = 60000, DP_MAX_CORES = 256 };

struct dp_client {
    uint8_t address[16], vip[16];
    uint16_t port;
    /* By request, in nanoseconds. A response time is DP_NEVER while open, one less if failed. */
    const uint64_t *starts, *works;
    uint64_t *times;
    size_t count, started, ended;
    struct dp_timer timer;
    struct dp_call *calls; /* by port */
};

bool dp_client_start(struct dp_worker *worker, struct dp_client *client);
void dp_client_destroy(struct dp_client *client);
void dp_sim_client(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* It serves `cores` requests at a time, in the order of their arrival. */
struct dp_responder {
    const uint8_t *ports; /* a bit for each that it listens on */
    size_t cores;
    uint64_t free_at[DP_MAX_CORES];
    size_t open;
    uint64_t served;
    struct dp_exchange *exchanges[4096]; /* chains, by hash */
};

void dp_responder_destroy(struct dp_responder *responder);
void dp_sim_server(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* C only. */
#include "balance/segment.h"

/* One end of a connection. */
struct dp_end {
    uint32_t initial, peer_initial;
    uint32_t echo;
};

enum { DP_MESSAGE_SIZE = sizeof(uint64_t) };

DP_INLINE uint32_t dp_sim_clock(const struct dp_worker *worker, const struct dp_end *end) {
    return (uint32_t)(worker->now / (DP_SECOND / 1000)) + end->initial;
}

/* `sent` and `received` count what has gone before, with SYNs and FINs. */
DP_INLINE void dp_end_send(struct dp_worker *worker, const struct dp_tuple *tuple,
                           const struct dp_end *end, uint8_t flags, uint32_t sent,
                           uint32_t received, const uint64_t *message) {
    struct DP_WIRE {
        uint8_t padding[2];
        struct dp_timestamps stamps;
    } options = {{DP_OPTION_NOTHING, DP_OPTION_NOTHING},
                 {DP_OPTION_TIMESTAMPS, sizeof options.stamps, htobe32(dp_sim_clock(worker, end)),
                  htobe32(end->echo)}};
    struct dp_segment segment = {
        flags,   end->initial + sent, end->peer_initial + received, &options,
        message, sizeof options,      message ? DP_MESSAGE_SIZE : 0};
    struct dp_frame *frame = dp_make_segment(worker, NULL, tuple, &segment);
    if (frame)
        dp_route(worker, frame);
}

/* NULL, or the reason to drop a packet that a real host would not take. */
DP_INLINE const char *dp_segment_fault(const struct dp_frame *frame) {
    if (!dp_tcp(frame))
        return "unknown_protocol";
    return dp_checksum(dp_tcp(frame), frame->length - frame->transport, dp_pseudo_sum(frame))
               ? "bad_checksum"
               : NULL;
}

DP_INLINE void dp_note_timestamp(struct dp_end *end, const struct dp_frame *frame) {
    const struct dp_timestamps *stamps = dp_timestamps(frame);
    end->echo = stamps ? be32toh(stamps->value) : 0;
}
