/* Reliable multicast over BIER, with repair from peers: chapters 5 and 6 of Desmouceaux's thesis.
 */
#pragma once
#include "bier/bier.h"
#include "bier/inbox.h"
#include "core/python.h"

enum {
    DP_SHIM_SIZE = 32,
    DP_FEEDBACK_PORT = 8296,
    DP_OWN_SLOTS = 64, /* packets that each flow can hold, whatever the others do */
    DP_MAX_PENDING_REPAIRS = 8192,
    DP_MAX_PEERS = 4, /* in one NACK */
    DP_MAX_REPAIR_SIZE = 64,
    DP_MAX_NOTE = 1024,
};

enum dp_shim_flag { DP_LOSSLESS = 0x80, DP_ENDED = 0x40, DP_CLOSED = 0x20, DP_BY_PEER = 0x10 };
enum dp_repair_mode { DP_REPAIR_BIER, DP_REPAIR_UNICAST, DP_REPAIR_MULTICAST };
enum dp_policy { DP_NO_PEERS, DP_RANDOM, DP_CLUSTERED, DP_GREEDY, DP_BY_HOOK };

/* Higher verdicts are the application's. */
enum { DP_LEFT_BEHIND = 1 };

/* Of one configuration. Times are nanoseconds. */
struct dp_reliable_settings {
    const struct dp_bier *bier;
    struct dp_reliable *reliable;
    /* A router's SID is in `sids`, by its id; if there are none, it is `sid` with the id at
     * `id_at`. */
    const uint8_t *sids;
    uint32_t sid_count;
    uint8_t sid[16], id_at;
    uint8_t peerstrings, repair_mode, policy, peer_tries, ttl;
    uint8_t retries; /* 0 for no limit */
    double epsilon;
    uint64_t aggregation, retry, source_hold, peer_hold, timeout, repair_gap;
    /* A policy in Python. If this is set, it is called to answer the question at once. If not, the
     * worker sets `calling`, and a NACK visits the peers that were last chosen for its flow. */
    void (*ask)(void *handle, struct dp_batch *unused);
    void *handle;
};

/* What a source has heard from one destination. */
struct dp_member {
    uint16_t id;
    uint32_t delivered, seen, tally, clock, originals, from_peers, from_source, lost, verdict;
    uint32_t round_trip; /* in microseconds */
    uint64_t heard;      /* 0 for never */
};

/* The application's side of a flow that starts here. Python owns it, and steers it. */
struct dp_sender {
    struct dp_sequence *flow; /* NULL until there is something to send */
    const struct dp_bier_receivers *everyone, *listening; /* the latter get the data */
    size_t everyone_count, listening_count;
    struct dp_member *members; /* by rising id; a group has none */
    size_t member_count;
    uint16_t port, report_ms, round_trip_ms;
    uint8_t flags, dscp;
    bool polling;              /* heartbeats go on at the pace of reports */
    double byte_time;          /* in nanoseconds, for new packets and repairs alike */
    uint32_t first, sent, end; /* of these destinations; next to send; next to take */
    uint32_t floor;            /* a lossless flow keeps all from here on */
    uint64_t sent_bytes;
    uint64_t review_at;     /* when to call Python; 0 for never */
    struct dp_inbox *notes; /* or NULL */
};

/* Packets that a peer was asked for, and has brought. */
struct dp_merit {
    uint16_t asked, brought;
};

/* A policy in Python is asked through this. */
struct dp_question {
    bool open;                /* all below is then Python's to read */
    struct dp_sequence *flow; /* which may have ended before the answer comes */
    uint32_t flow_id;
    uint64_t near[DP_BIER_MAX_WORDS], far[DP_BIER_MAX_WORDS]; /* peerstrings */
    struct dp_merit merits[4096];                             /* by bit position */
};

struct dp_reliable_counts {
    uint64_t sent, delivered, given_up, nacks_sent, nacks_passed_on;
    uint64_t repairs_as_source, repairs_as_peer, recovered_from_source, recovered_from_peers;
    /* Repairs by how many routers they go to, as source and as peer. */
    uint64_t repair_sizes[2][DP_MAX_REPAIR_SIZE + 1];
};

/* One router's flows and packets. It outlives configurations. */
struct dp_reliable {
    const struct dp_reliable_settings *settings;
    uint32_t window, slot_size, flow_limit, flow_count;
    uint32_t cached;
    uint32_t shared, shared_used; /* slots beyond the flows' own */
    uint32_t *free_slots, free_count, repairs_used, free_repair;
    uint8_t words;
    bool waiting; /* a socket wants to be told of the next packet */
    uint64_t random, repair_at, started, forgotten_until;
    size_t memory_size, key_count, last_found, next_read;
    uint8_t *slots, *repairs;
    uint64_t *keys; /* by flow; 0 for a free one */
    struct dp_sequence *flows;
    struct dp_packet *packets;
    struct dp_question question;
    struct dp_reliable_counts counts;
    uint8_t bound[8192]; /* a bit for each port */
};

/* `window` is a power of two. */
struct dp_reliable *dp_reliable_new(uint32_t flows, uint32_t window, uint32_t shared,
                                    uint32_t slot_size, uint8_t words);
void dp_reliable_free(struct dp_reliable *reliable);

/* Closes the question. */
void dp_reliable_choose(struct dp_reliable *reliable, const uint16_t *peers, size_t count);

/* Ends every flow. */
void dp_reliable_stop(struct dp_worker *worker, struct dp_reliable *reliable);

/* For BIER packets with our bit and a shim; and for our SID. */
void dp_reliable_receive(struct dp_worker *worker, struct dp_frame **frames, size_t count);
void dp_reliable_feedback(struct dp_worker *worker, struct dp_frame **frames, size_t count);

/* False if the table of flows is full. */
bool dp_sender_open(struct dp_worker *worker, struct dp_reliable *reliable,
                    struct dp_sender *sender);

/* Queues a datagram. False if there is no room. */
bool dp_sender_write(struct dp_worker *worker, struct dp_sender *sender, const char *bytes,
                     size_t size);

/* The same for bytes, which it cuts into datagrams of `size` that begin with `kind`. Returns the
 * bytes that it has taken. */
size_t dp_sender_pour(struct dp_worker *worker, struct dp_sender *sender, const char *bytes,
                      size_t count, uint16_t size, uint8_t kind);

/* To be called when its fields have changed; and when its destinations have. */
void dp_sender_changed(struct dp_worker *worker, struct dp_sender *sender);
void dp_sender_readdressed(struct dp_worker *worker, struct dp_sender *sender);
void dp_sender_close(struct dp_worker *worker, struct dp_sender *sender);

enum dp_ending { DP_GOES_ON, DP_WHOLE, DP_CUT_OFF, DP_DISMISSED };

/* What a socket reads: a datagram, which follows, or news of the flow. */
struct dp_reading {
    uint32_t flow;
    uint32_t lost; /* just before this */
    uint16_t source, ending;
    uint32_t length;
};

/* Returns the bytes that it has filled. Unless `kind` is 0, it joins the datagrams that begin with
 * that byte to the one before, if that does too, and leaves their first byte out. */
size_t dp_reliable_read(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t port,
                        uint8_t *buffer, size_t capacity, uint8_t kind);
void dp_reliable_answer(struct dp_reliable *reliable, uint16_t source, uint32_t flow,
                        uint32_t verdict);
/* Sends the flow's source a datagram, once. */
void dp_reliable_note(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t source,
                      uint32_t flow, const char *bytes, size_t size);

/* For a group that this router is about to ask for again: it is not owed what it has missed. */
void dp_reliable_forget_group(struct dp_worker *worker, struct dp_reliable *reliable,
                              const char group[16]);
void dp_reliable_unbind(struct dp_worker *worker, struct dp_reliable *reliable, uint16_t port);

/* C only. */

/* Sends a group's IP packet, which is consumed. */
void dp_sender_take(struct dp_worker *worker, struct dp_reliable *reliable,
                    struct dp_sender *sender, struct dp_frame *frame, uint8_t dscp);
