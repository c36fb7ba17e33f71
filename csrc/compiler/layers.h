/* A frame as compiled plugins see it: a list of Scapy's layers. A set of layers is a bit mask.
 *
 * A plugin has a copy of its function for each of the commonest lists. There the list is `simple`,
 * and all in it is constant, so that this structure vanishes. */
#pragma once
#include "core/checksum.h"
#include "core/map.h"
#include "core/plugin.h"

enum { DP_MAX_LAYERS = 31, DP_MAX_KINDS = 128 };

/* The masks. First come the roles of dataplane/engine/plugins/rebuild.py. */
enum dp_mask {
    DP_ROLE_NONE,
    DP_ROLE_IP,
    DP_ROLE_IPV6,
    DP_ROLE_SRH,
    DP_ROLE_EXTENSION,
    DP_ROLE_TCP,
    DP_ROLE_UDP,
    DP_ROLE_ICMP,
    DP_ROLE_ICMPV6,
    /* These have fields that are None, which are computed at the end. */
    DP_UNSET_LENGTH,
    DP_UNSET_CHECKSUM,
    DP_UNSET_LAST_ENTRY,
    DP_UNSET_SEGMENTS_LEFT,
    DP_SUMMED, /* `former_sum` includes what follows their headers */
    /* The kinds of layer. A plugin numbers its own from DP_FIRST_KIND on. */
    DP_END,
    DP_RAW,
    DP_PADDING,
    DP_OPAQUE, /* the rest of the packet, which the plugin has no use for */
    DP_FIRST_KIND,
};

enum dp_change {
    DP_NEW_FIELD = 1,
    DP_NEW_DESTINATION = 2,
    DP_NEW_STRUCTURE = 4, /* so the packet must be parsed again */
    DP_NEW_HOP = 8,       /* its source or its hop limit */
    DP_NEW_SRH_SIZE = 16, /* in a simple list */
    DP_NEW_ENDS = 32,     /* in a simple list with an SRH: perhaps those of the pseudo-header */
};

union dp_argument {
    int64_t integer;
    double real;
    void *pointer;
};

struct dp_former {
    uint32_t size, length, sum;
    uint16_t segments, checksum;
    uint8_t last_entry;
};

/* What the frames of one action have in common, for as long as a batch lasts. */
struct dp_run {
    uint32_t action;
    const union dp_argument *argument;
    const struct dp_neighbour *neighbour; /* that is ready for those which keep their route */
    double time;
};

struct dp_layers {
    struct dp_worker *worker;
    struct dp_frame *frame;
    const union dp_argument *argument; /* the first is the reason for a packet that raises */
    const struct dp_neighbour *neighbour;
    uint8_t *data;
    double time;
    bool simple;
    struct dp_layers *self; /* for calls; NULL if simple, or the list would stay in memory */
    unsigned changes;
    uint32_t count, kind_count;
    uint32_t end;                          /* where the padding begins */
    uint32_t former_length;                /* of the frame */
    uint64_t ip_sum, pseudo_sum, body_sum; /* if simple: what has been added to these */
    uint64_t ends[4]; /* if simple, behind an SRH: the pseudo-header's addresses as they came */
    uint32_t padding_count; /* while it is dissected */
    uint32_t padding_ends[DP_MAX_LAYERS + 1];
    uint32_t starts[DP_MAX_LAYERS + 2];         /* and then the end of the last */
    uint16_t segments[DP_MAX_LAYERS + 1];       /* of SRHs */
    struct dp_former former[DP_MAX_LAYERS + 1]; /* unless simple, from the first change on */
    struct dp_list copies;                      /* of the frame, for a list of results */
    uint32_t masks[DP_MAX_KINDS];
};

DP_INLINE struct dp_run dp_start_run(const struct dp_worker *worker, const struct dp_frame *frame) {
    const struct dp_action *action = &worker->actions[frame->action];
    uint32_t next_hop = action->flags & DP_PASSES_ON ? worker->actions[action->next].next_hop : 0;
    const struct dp_neighbour *neighbour = worker->next_hops[next_hop];
    return (struct dp_run){frame->action, action->argument,
                           next_hop && dp_neighbour_is_ready(neighbour) ? neighbour : NULL,
                           dp_time(worker)};
}

DP_INLINE void dp_open(struct dp_layers *p, struct dp_worker *worker, struct dp_frame *frame,
                       struct dp_run run, uint32_t kind_count, bool simple) {
    p->worker = worker;
    p->frame = frame;
    p->argument = run.argument;
    p->neighbour = run.neighbour;
    p->data = frame->data;
    p->time = run.time;
    p->simple = simple;
    p->self = simple ? NULL : p;
    p->changes = p->count = p->padding_count = p->starts[0] = 0;
    p->kind_count = kind_count;
    p->end = p->former_length = frame->length;
    p->ip_sum = p->pseudo_sum = p->body_sum = 0;
    p->copies = (struct dp_list){0};
#pragma GCC unroll 128 /* after a memset, the compiler would keep a simple list in memory */
    for (size_t i = 0; i < kind_count; i++)
        p->masks[i] = 0;
}

/* Dissecting. */

DP_INLINE uint8_t *dp_next_header(const struct dp_layers *p) {
    return p->data + p->starts[p->count];
}

DP_INLINE int64_t dp_bytes_left(const struct dp_layers *p) {
    return (int64_t)p->end - p->starts[p->count];
}

/* The length of Python's bytes[:wanted]. */
DP_INLINE int64_t dp_slice(int64_t wanted, int64_t length) {
    return dp_unlikely(wanted < 0) ? (length + wanted > 0 ? length + wanted : 0)
                                   : (wanted < length ? wanted : length);
}

DP_INLINE void dp_add_layer(struct dp_layers *p, int kind, int role, int64_t size) {
    p->masks[kind] |= 1u << p->count;
    p->masks[role] |= 1u << p->count;
    p->starts[p->count + 1] = p->starts[p->count] + (uint32_t)size;
    p->count++;
}

/* The last layer says that only `wanted` more bytes are its own. */
DP_INLINE void dp_limit_layers(struct dp_layers *p, int64_t wanted) {
    const int64_t left = dp_bytes_left(p), own = dp_slice(wanted, left);
    if (dp_likely(wanted >= left) || own == left)
        return;
    if (!p->simple)
        p->padding_ends[p->padding_count] = p->end;
    p->padding_count++;
    p->end -= (uint32_t)(left - own);
}

/* Adds what no header describes. False if the list would be too long. */
DP_INLINE bool dp_close(struct dp_layers *p, int kind, int role) {
    if (p->count + p->padding_count >= DP_MAX_LAYERS)
        return false;
    if (p->simple) { /* every index stays constant */
        uint32_t exists = dp_bytes_left(p) > 0;
        p->masks[DP_RAW] = exists << p->count;
        p->starts[p->count + 1] = p->starts[p->count + 2] = p->end;
        p->count += exists;
        return true;
    }
    if (dp_bytes_left(p))
        dp_add_layer(p, kind, role, dp_bytes_left(p));
    while (p->padding_count)
        dp_add_layer(p, DP_PADDING, DP_ROLE_NONE,
                     p->padding_ends[--p->padding_count] - p->starts[p->count]);
    p->starts[p->count + 1] = p->starts[p->count];
    return true;
}

/* Reading. A layer is its index, and `count` is Scapy's NoPayload. */

DP_INLINE uint32_t dp_from(uint32_t mask, int64_t layer) { return mask & UINT32_MAX << layer; }
DP_INLINE int64_t dp_first(uint32_t mask) { return __builtin_ctz(mask | 1u << DP_MAX_LAYERS); }
DP_INLINE uint32_t dp_but_first(uint32_t mask) { return mask & (mask - 1); }
DP_INLINE int64_t dp_last(uint32_t mask) { return 31 - __builtin_clz(mask); }
DP_INLINE bool dp_among(uint32_t mask, int64_t layer) { return mask >> layer & 1; }

DP_INLINE uint8_t *dp_header(const struct dp_layers *p, int64_t layer) {
    return p->data + p->starts[layer];
}

DP_INLINE int64_t dp_size(const struct dp_layers *p, int64_t layer) {
    return p->starts[layer + 1] - p->starts[layer];
}

/* With all that follows it. */
DP_INLINE int64_t dp_length(const struct dp_layers *p, int64_t layer) {
    return (p->simple ? p->frame->length : p->starts[p->count]) - p->starts[layer];
}

/* Up to 8 bytes in network byte order. */
DP_INLINE uint64_t dp_get(const uint8_t *bytes, size_t size) {
    uint16_t two;
    uint32_t four;
    uint64_t value = 0;
    if (size == 2)
        return memcpy(&two, bytes, size), be16toh(two);
    if (size == 4)
        return memcpy(&four, bytes, size), be32toh(four);
    if (size == 8)
        return memcpy(&value, bytes, size), be64toh(value);
    for (size_t i = 0; i < size; i++)
        value = value << 8 | bytes[i];
    return value;
}

DP_INLINE void dp_put(uint8_t *bytes, size_t size, uint64_t value) {
    uint16_t two = htobe16((uint16_t)value);
    uint32_t four = htobe32((uint32_t)value);
    uint64_t eight = htobe64(value);
    memcpy(bytes,
           size == 2   ? (void *)&two
           : size == 4 ? (void *)&four
                       : (char *)&eight + 8 - size,
           size);
}

DP_INLINE bool dp_has_segment(const struct dp_layers *p, int64_t layer, uint64_t high,
                              uint64_t low) {
    const struct dp_srh *srh = (const void *)dp_header(p, layer);
    for (size_t i = 0; i < p->segments[layer]; i++)
        if (be64toh(srh->segments[i].words[0]) == high && be64toh(srh->segments[i].words[1]) == low)
            return true;
    return false;
}
