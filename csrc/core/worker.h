/* A worker: all the state of one router on one thread. It reads no clock and opens no socket. */
#pragma once
#include "core/tables.h"
#include "core/timer.h"
#include "core/watch.h"

enum {
    DP_MAX_PORTS = 1024,
    DP_MAX_BEHAVIOURS = 255,
    DP_MAX_STEPS = 32, /* behaviours that one frame may meet */
    DP_MAX_REASONS = 1024,
    DP_MAX_TIMERS = 65536,
    DP_MAX_NEIGHBOURS = 32768,
    DP_MAX_NEXT_HOPS = 16384,
    DP_MAX_TRACES = 1024,
    DP_MAX_TRACE_STEPS = 16384,
    DP_TRACE_TEXT = 190,
};

/* A behaviour must send, drop, hold or pass on each of its frames, at most DP_BATCH at a call. */
typedef void (*dp_function)(struct dp_worker *worker, struct dp_frame **frames, size_t count);

struct dp_behaviour {
    dp_function function;
    const char *name;
    struct dp_queue queue;
    uint64_t packets;
};

struct dp_port_address {
    uint8_t bytes[16];
    uint8_t length; /* of the prefix, counted in all 128 bits */
};

/* Who finishes the checksums and cuts the GSO frames that a port sends. */
enum dp_offloads {
    DP_NO_OFFLOADS, /* the router */
    /* A NIC may, which reads the headers for itself. Some take the pseudo-header's destination from
     * the IPv6 header, so it gets only TCP and UDP that follow the IP header directly. */
    DP_OFFLOADS_IN_HARDWARE,
    /* The kernel behind a veth or a TAP, which finishes any checksum. It gets no GSO frame with an
     * SRH, because when Linux forwards one it takes the SRH for the TCP header, and may drop it. */
    DP_OFFLOADS_IN_SOFTWARE,
    DP_OFFLOADS_WITH_SRH, /* the same, where the far end is known to take those too */
};

struct dp_port {
    struct dp_queue queue; /* Ethernet frames that wait for the driver */
    uint32_t mtu;
    uint16_t index, vlan, table;
    uint8_t mac[6];
    uint16_t slow_path_flags; /* frame flags that keep a frame off the short way out */
    uint32_t plain_mtu;       /* of that way; 0 if no frame takes it */
    bool open, up, external, any_mac;
    bool shared;           /* its addresses are Linux's, which answers for them */
    bool guesses_gso_size; /* it receives merged frames that do not tell their segments' size */
    uint8_t offloads;
    struct dp_hooks hooks;
    const char *name;
    const struct dp_port_address *addresses;
    size_t address_count;
    struct dp_addresses announced;
    const char *host_addresses; /* for which Linux gets its frames too; 16 bytes each, ascending */
    size_t host_address_count;
    /* The driver's: passes each frame to dp_sent or dp_unsent. */
    void (*transmit)(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count);
    void *driver;
    uint64_t received, received_bytes, sent, sent_bytes;
};

struct dp_drop_count {
    const char *reason;
    uint64_t count;
};

struct dp_trace_step {
    uint64_t time;
    uint16_t trace;
    char text[DP_TRACE_TEXT];
};

struct dp_tracer {
    uint32_t wanted, started; /* frames; the latter, like `count`, may pass its limit */
    struct dp_trace_step *steps;
    size_t count;
    struct dp_filter filter;
};

struct dp_neighbour;

/* What forwards some frames in the workers' place. Each worker calls these. */
struct dp_accelerator {
    /* Stands in for dp_receive_all. */
    void (*receive)(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                    size_t count);
    void (*on_neighbour)(struct dp_worker *worker, struct dp_neighbour *neighbour); /* any change */
    void (*after_run)(struct dp_worker *worker);
};

struct dp_worker {
    const struct dp_tables *tables;
    const struct dp_action *actions;
    struct dp_traffic *traffic;
    struct dp_neighbour **next_hops; /* by an id that outlives configurations */
    uint64_t now;
    struct dp_pool pool;
    struct dp_queue pending; /* frames on their way to an action */
    struct dp_port *ports;
    size_t port_count, behaviour_count; /* some numbers below these may be free */
    const char *running;                /* the name of the behaviour that is at work, or NULL */
    bool dispatching;
    bool calling;   /* a behaviour has news for Python */
    bool replaying; /* nobody can answer, so neighbours are asked once and never doubted */
    /* received + made = sent + dropped + consumed + the frames still held */
    uint64_t made, consumed;
    struct dp_neighbours *neighbours;
    struct dp_timers timers;
    struct dp_tracer *tracer, own_tracer;     /* all workers share that of the first */
    struct dp_capture *capture;               /* or NULL */
    struct dp_workers *workers;               /* or NULL */
    const struct dp_accelerator *accelerator; /* or NULL */
    uint32_t index, worker_count;
    uint64_t passes; /* odd while its thread is at work, and even at a quiescent point */
    uint32_t posted; /* a bit for each worker that should be woken for its ring */
    uint64_t handed_out, handed_in;
    uint64_t at_plugins;   /* frames that wait for a plugin's thread, or that it is working on */
    uint64_t input_losses; /* see dp_input_losses */
    uint64_t errors_due[2], errors_limited; /* Packet Too Big has a budget of its own */
    uint16_t ipv4_id;
    struct dp_presence_state *presence; /* by port */
    uint64_t announced;                 /* frames; they also count as consumed */
    struct dp_behaviour behaviours[DP_MAX_BEHAVIOURS];
    struct dp_drop_count drops[DP_MAX_REASONS];
};

struct dp_worker *dp_worker_new(const struct dp_tables *tables, uint32_t small_frames,
                                uint32_t large_frames);
void dp_worker_free(struct dp_worker *worker);

/* Gives a behaviour's or a port's number a queue, unless it has had one. No other thread looks at
 * a number that was never used, so these may be called while the worker runs. */
bool dp_behaviour_reserve(struct dp_worker *worker, size_t number);
bool dp_port_reserve(struct dp_worker *worker, size_t index);

/* The rest is for the worker's own thread, or for steps. */
void dp_behaviour_set(struct dp_worker *worker, size_t number, dp_function function,
                      const char *name);
void dp_port_open(struct dp_worker *worker, size_t index);

/* Its frames count as made and consumed from now on, so that the totals still add up. */
void dp_port_close(struct dp_worker *worker, size_t index);

/* Makes held frames forget the actions whose numbers are free. */
void dp_forget_actions(struct dp_worker *worker);

/* To be called after a change to a port's settings or link state. */
void dp_port_changed(struct dp_port *port);

/* Takes up to DP_BATCH Ethernet frames that arrived on a port. dp_run finishes them. */
void dp_receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                size_t count);

/* Runs behaviours and drivers until every frame is sent, held or dropped. */
void dp_run(struct dp_worker *worker);

/* Moves the clock on, firing each timer at its own time. Returns the next deadline. It stops
 * early behind a timer that leaves `calling` set. */
uint64_t dp_advance(struct dp_worker *worker, uint64_t now);

/* `reason` must live as long as the worker; a literal does. */
void dp_drop(struct dp_worker *worker, struct dp_frame *frame, const char *reason);
void dp_count_drop(struct dp_worker *worker, const char *reason);
void dp_count_drops(struct dp_worker *worker, const char *reason, uint64_t count);

/* Ends a frame that has done its work, such as an ARP reply. */
void dp_consume(struct dp_worker *worker, struct dp_frame *frame);

/* Forgets earlier traces, and records the next `count` frames that arrive. Call it for each worker.
 */
void dp_trace_next(struct dp_worker *worker, uint32_t count);

/* C only. */
#include "core/wire.h"

/* Adds a step to the frame's trace. Costs one test when the frame is not traced. */
#define DP_TRACE(worker, frame, ...)                                                               \
    (dp_unlikely((frame)->flags & DP_TRACED) ? dp_trace(worker, frame, __VA_ARGS__) : (void)0)
#define DP_ADDRESS_TEXT(address) dp_address_text(address, (char[48]){0})

__attribute__((cold, format(printf, 3, 4))) void
dp_trace(struct dp_worker *worker, const struct dp_frame *frame, const char *format, ...);
__attribute__((cold)) void dp_trace_packet(struct dp_worker *worker, const struct dp_frame *frame);
__attribute__((cold)) void dp_trace_start(struct dp_worker *worker, struct dp_frame *frame);
const char *dp_address_text(const union dp_address *address, char text[48]);

DP_INLINE bool dp_is_tracing(const struct dp_worker *worker) {
    return __atomic_load_n(&worker->tracer->started, __ATOMIC_RELAXED) < worker->tracer->wanted;
}

/* Grows whenever the router, at any of its workers, has or may have lost frames that arrived. While
 * it does, an answer that is missing says nothing about its sender. */
uint64_t dp_input_losses(const struct dp_worker *worker);

DP_INLINE void dp_note_input_loss(struct dp_worker *worker) {
    __atomic_store_n(&worker->input_losses, worker->input_losses + 1, __ATOMIC_RELAXED);
}

/* What plugins know as a packet's time, in seconds. */
DP_INLINE double dp_time(const struct dp_worker *worker) {
    return (double)(int64_t)(worker->now + worker->tables->epoch) / 1e9;
}

DP_INLINE void dp_count_traffic(struct dp_traffic *traffic, const struct dp_frame *frame) {
    traffic->packets++;
    traffic->bytes += frame->length;
}

/* Hands what waits on the ports to their drivers. False if nothing did. */
bool dp_flush(struct dp_worker *worker);

/* A new, empty frame. NULL, and counted as a drop, if the pool has none. */
DP_INLINE struct dp_frame *dp_make(struct dp_worker *worker, size_t length) {
    struct dp_frame *frame = dp_pool_take(&worker->pool, length);
    if (dp_unlikely(!frame) && dp_flush(worker))
        frame = dp_pool_take(&worker->pool, length);
    worker->made++;
    if (dp_unlikely(!frame))
        dp_count_drop(worker, length > DP_MAX_FRAME ? "too_big" : "no_buffer");
    return frame;
}

/* Leaves it its own buffer and length. */
DP_INLINE void dp_describe_like(struct dp_frame *frame, const struct dp_frame *model) {
    const size_t from = offsetof(struct dp_frame, action);
    memcpy((char *)frame + from, (const char *)model + from, sizeof *frame - from);
}

/* A new frame that is described like `parent`, for the caller to fill. */
DP_INLINE struct dp_frame *dp_derive(struct dp_worker *worker, const struct dp_frame *parent,
                                     size_t length) {
    struct dp_frame *frame = dp_make(worker, length);
    if (dp_unlikely(!frame))
        return NULL;
    dp_describe_like(frame, parent);
    if (dp_unlikely(parent->remembered))
        *dp_original_of(&worker->pool, frame) = *dp_original_of(&worker->pool, parent);
    return frame;
}

DP_INLINE struct dp_frame *dp_clone(struct dp_worker *worker, const struct dp_frame *frame) {
    struct dp_frame *copy = dp_derive(worker, frame, frame->length);
    if (dp_likely(copy))
        memcpy(copy->data, frame->data, frame->length);
    return copy;
}

DP_INLINE bool dp_has_room(const struct dp_worker *worker, const struct dp_frame *frame,
                           size_t size) {
    return (size_t)(frame->data - worker->pool.memory) >= frame->buffer + DP_LINK_ROOM + size;
}

/* What happens next to each frame that a helper gives rise to. */
typedef void (*dp_then)(struct dp_worker *worker, struct dp_frame *frame, const void *context);
