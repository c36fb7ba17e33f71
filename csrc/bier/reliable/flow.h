/* Flows, at their source and at a destination, and the packets that they keep. */
#pragma once
#include "bier/reliable/reliable.h"
#include "bier/shim.h"

enum dp_packet_state { DP_ABSENT, DP_MISSING, DP_HELD };

struct dp_packet {
    uint64_t time; /* when it was sent, or came, or was first asked for */
    union {
        struct {
            uint32_t slot;
            uint32_t repair; /* the first that is pending, or 0 */
        };
        struct {
            uint32_t wait;           /* microseconds from `time` to the next NACK */
            uint16_t earlier, later; /* in the ring of missing packets, by that time */
        };
    };
    uint16_t length;
    uint8_t state, tries;
};

/* The window of one flow, in serial numbers: [oldest, end). */
struct dp_sequence {
    struct dp_timer timer;
    struct dp_reliable *reliable;
    struct dp_packet *packets;
    struct dp_sender *sender; /* NULL at a destination */
    uint32_t id, oldest, end, held;
    uint32_t first_repair, last_repair;
    uint16_t source, port;
    uint8_t flags;
    uint64_t active; /* when data was last sent, or the source last heard */
    union {
        struct {
            uint64_t began, send_at, beat_at, last_beat;
            uint32_t turns; /* that repairs may take while new packets wait */
        };
        struct {
            union dp_address group; /* of the IP packet that it has last delivered */
            uint32_t delivered;
            uint32_t latest, source_oldest; /* as the last packet from the source had them */
            uint32_t far_next;              /* what would follow the last jump that was refused */
            uint32_t missing, originals, from_peers, from_source, lost, lost_told, verdict;
            uint16_t first_missing, arrival_port;
            uint16_t round_trip_ms; /* as the source has it */
            uint8_t peerstrings;
            uint8_t told;                  /* the last dp_ending that its socket has read */
            bool strayed;                  /* the last packet from the source was such a jump */
            uint32_t unasked, unasked_end; /* hold the missing ones that await their first NACK */
            bool has_unasked;
            uint64_t lateness; /* of packets that were overtaken, lately */
            uint64_t spacing, release_at, report_at;
            uint64_t quickest, quickest_until;           /* repair from the source, lately */
            uint16_t chosen[DP_MAX_PEERS], chosen_count; /* by a policy in Python */
            uint64_t peers[2][DP_BIER_MAX_WORDS];
            struct dp_merit merits[DP_BIER_MAX_WORDS * 64];
        };
    };
};

DP_INLINE bool dp_before(uint32_t a, uint32_t b) { return (int32_t)(a - b) < 0; }
DP_INLINE uint64_t dp_least(uint64_t a, uint64_t b) { return a < b ? a : b; }
DP_INLINE uint64_t dp_most(uint64_t a, uint64_t b) { return a > b ? a : b; }

DP_INLINE const struct dp_reliable_settings *dp_settings(const struct dp_sequence *flow) {
    return flow->reliable->settings;
}

DP_INLINE struct dp_packet *dp_packet(const struct dp_sequence *flow, uint32_t sequence) {
    return &flow->packets[sequence & (flow->reliable->window - 1)];
}

/* The packet if it is there to be sent, or NULL. */
DP_INLINE struct dp_packet *dp_held(const struct dp_sequence *flow, uint32_t sequence) {
    uint32_t end = flow->sender ? flow->sender->sent : flow->end;
    struct dp_packet *packet = dp_packet(flow, sequence);
    return sequence - flow->oldest < end - flow->oldest && packet->state == DP_HELD ? packet : NULL;
}

DP_INLINE uint8_t *dp_payload(const struct dp_sequence *flow, const struct dp_packet *packet) {
    return flow->reliable->slots + (size_t)packet->slot * flow->reliable->slot_size;
}

/* The last of its own slots is for the packet that all others wait for. */
DP_INLINE bool dp_may_hold(const struct dp_sequence *flow, bool awaited) {
    return flow->held < DP_OWN_SLOTS - 1u + awaited ||
           flow->reliable->shared_used < flow->reliable->shared;
}

/* Brings the flow's timer forward, if it is set for later. */
DP_INLINE void dp_wake(struct dp_worker *worker, struct dp_sequence *flow, uint64_t when) {
    if (!flow->timer.place || when < flow->timer.deadline)
        dp_timer_set(&worker->timers, &flow->timer, when);
}

struct dp_sequence *dp_sequence_find(struct dp_reliable *reliable, uint16_t source, uint32_t id,
                                     bool sending);

/* NULL if the table is full. */
struct dp_sequence *dp_sequence_add(struct dp_worker *worker, struct dp_reliable *reliable,
                                    uint16_t source, uint32_t id, struct dp_sender *sender);
void dp_sequence_remove(struct dp_worker *worker, struct dp_sequence *flow);

/* Ask dp_may_hold first. */
void dp_hold(struct dp_sequence *flow, struct dp_packet *packet, const void *payload, size_t length,
             uint64_t now);
void dp_evict_oldest(struct dp_sequence *flow);

/* Evicts what lies before `bound` and has been kept for `hold`. */
DP_INLINE void dp_expire(struct dp_sequence *flow, uint32_t bound, uint64_t hold, uint64_t now) {
    while (dp_before(flow->oldest, bound) && dp_packet(flow, flow->oldest)->time + hold <= now)
        dp_evict_oldest(flow);
}

/* Sends a BIER packet to one set. `shim` is in network order, but for what the flow tells. */
void dp_emit(struct dp_worker *worker, const struct dp_sequence *flow, struct dp_shim shim,
             const struct dp_packet *packet, const struct dp_bier_receivers *to,
             const struct dp_frame *cause);

/* repair.c: sends those that are due, and returns when the next will be. */
uint64_t dp_send_repairs(struct dp_worker *worker, struct dp_sequence *flow);
void dp_cancel_repairs(struct dp_sequence *flow);
size_t dp_repair_size(uint8_t words);

/* source.c: a packet counts against the flow's pace. */
void dp_note_sending(struct dp_sequence *flow, size_t length, uint64_t now);
void dp_hear_report(struct dp_worker *worker, struct dp_sender *sender,
                    const struct dp_report *report);

/* missing.c: what a destination lacks, and how it asks. */
void dp_miss(struct dp_worker *worker, struct dp_sequence *flow, uint32_t end,
             const struct dp_frame *cause);
void dp_found(struct dp_sequence *flow, struct dp_packet *packet);
void dp_give_up(struct dp_sequence *flow, struct dp_packet *packet);
uint64_t dp_ask_again(struct dp_worker *worker, struct dp_sequence *flow);

/* feedback.c: sends a NACK or a report through `peers` to the source. */
void dp_send_feedback(struct dp_worker *worker, const struct dp_sequence *flow, uint8_t type,
                      struct dp_feedback *message, size_t size, const uint16_t *peers, size_t count,
                      const struct dp_frame *cause);

/* Takes the packets that it can repair out of `wanted`. */
uint64_t dp_accept_nack(struct dp_worker *worker, struct dp_sequence *flow, uint16_t requester,
                        uint32_t first, uint64_t wanted);

/* peers.c: the ids to ask, nearest first. */
size_t dp_choose_peers(struct dp_worker *worker, struct dp_sequence *flow,
                       uint16_t peers[DP_MAX_PEERS]);
void dp_note_peer(struct dp_sequence *flow, uint16_t peer, size_t asked, size_t brought);

/* delivery.c: hands on what is in order, and returns when it will go on. */
uint64_t dp_deliver_ready(struct dp_worker *worker, struct dp_sequence *flow);

/* Moves past the next packet, whatever its state, to make room. */
void dp_force_delivery(struct dp_worker *worker, struct dp_sequence *flow);
