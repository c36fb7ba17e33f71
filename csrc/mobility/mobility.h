/* Migration that loses no packet: chapter 3 of Desmouceaux's thesis. */
#pragma once
#include "srv6/endpoint.h"

enum { DP_PROTOCOL_MARKER = 253 /* RFC 3692 */, DP_KEPT_SRH_SIZE = 256 };

/* What the buffers of one worker have in common. */
struct dp_buffers {
    uint64_t packets, bytes, nanoseconds; /* the bounds of each */
    uint32_t release;                     /* packets a millisecond, on top of those that arrive */
    size_t held[2];                       /* small and large frames, in all of them */
    uint64_t buffered;                    /* packets that have ever waited */
};

struct dp_buffer {
    struct dp_buffers *shared;
    struct dp_list frames;
    struct dp_list returned; /* given back by the port, so older than those */
    uint64_t bytes;
    /* When frames last left, and 1 + since when the first had waited: its age if it comes back. */
    uint64_t taken_at, taken_since;
    uint64_t overflowed, expired;
};

/* On a host: a workload that is here, or may come. */
struct dp_workload {
    struct dp_buffer buffer;
    struct dp_timer timer;
    uint32_t next_hop;
    uint32_t owner;   /* the action of dp_mobility_returned in the running tables */
    uint32_t arrived; /* since the last release */
    uint64_t ask_at, ask_gap;
    bool buffers; /* while it is absent; the last packet's SID said so */
    /* The last packet's SRH. Delivery takes it out, and a frame that is passed on needs it back. */
    uint8_t srh[DP_KEPT_SRH_SIZE];
};

struct dp_host {
    struct dp_keyring keyring;
    struct dp_lpm by_address; /* gives a place in `workloads` from 1, or 0 */
    struct dp_workload **workloads;
    bool buffers; /* End.BFW, not End.FWP */
};

void dp_mobility_host(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_mobility_returned(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* After its link or its settings have changed. */
void dp_workload_changed(struct dp_worker *worker, struct dp_workload *workload);
void dp_workload_end(struct dp_worker *worker, struct dp_workload *workload);

enum dp_presence { DP_NO_ANSWER, DP_UNKNOWN_HERE, DP_ABSENT, DP_PRESENT, DP_CATCHING_UP };

/* On a gateway: where a workload is. */
struct dp_location {
    struct dp_buffer buffer;
    struct dp_timer timer;
    uint8_t address[16], source[16];
    const struct dp_insertion *path;
    const struct dp_insertion *next_path; /* while packets wait for those before them to arrive */
    const struct dp_insertion *probed;    /* while a marker is out */
    uint64_t token, deadline;
    uint8_t presence[2]; /* at the hosts that the last marker passed */
    uint32_t markers;    /* sent with that token */
};

struct dp_gateway {
    struct dp_lpm by_address; /* gives a place in `locations` from 1, or 0 */
    struct dp_location **locations;
};

/* Its argument is the location. */
void dp_mobility_steer(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_mobility_answer(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* Sends markers along `probed` until one is answered, or for `patience` nanoseconds. With a
 * `next_path`, packets wait until then, and take that path from then on. */
void dp_location_probe(struct dp_worker *worker, struct dp_location *location,
                       const struct dp_insertion *probed, const struct dp_insertion *next_path,
                       uint64_t token, uint64_t patience);
void dp_location_end(struct dp_worker *worker, struct dp_location *location);

/* C only. */

/* Follows a workload's packets to the last host of their path, which sends it back. */
struct DP_WIRE dp_marker {
    uint32_t magic;
    uint8_t hosts; /* that it has passed */
    uint8_t presence[2], reserved;
    uint64_t token;
    union dp_address workload;
};
enum { DP_MARKER_MAGIC = 0x64706d31 /* "dpm1" */ };

DP_INLINE struct dp_marker *dp_marker(const struct dp_frame *frame) {
    struct dp_marker *marker = dp_transport(frame, sizeof *marker);
    bool is = frame->protocol == DP_PROTOCOL_MARKER && marker &&
              be32toh(marker->magic) == DP_MARKER_MAGIC;
    return is ? marker : NULL;
}

/* Sends a marker as a packet of the router's own, through `path` unless that is NULL. */
void dp_marker_send(struct dp_worker *worker, const struct dp_frame *cause,
                    const struct dp_marker *marker, const void *source, const void *destination,
                    const struct dp_insertion *path);

DP_INLINE bool dp_buffer_is_empty(const struct dp_buffer *buffer) {
    return !buffer->frames.count && !buffer->returned.count;
}

/* Keeps a frame, or drops it if there is no room. */
void dp_buffer_add(struct dp_worker *worker, struct dp_frame *frame, const void *buffer);

/* Drops what has waited too long, and returns when the next frame will have; or DP_NEVER. */
uint64_t dp_buffer_expire(struct dp_worker *worker, struct dp_buffer *buffer);

/* The oldest frame, or NULL. */
struct dp_frame *dp_buffer_take(struct dp_worker *worker, struct dp_buffer *buffer);
void dp_buffer_drop(struct dp_worker *worker, struct dp_buffer *buffer, const char *reason);
