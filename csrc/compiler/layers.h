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

enum dp_change { DP_NEW_FIELD = 1, DP_NEW_DESTINATION = 2, DP_NEW_STRUCTURE = 4 };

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

struct dp_layers {
    struct dp_worker *worker;
    struct dp_frame *frame;
    const union dp_argument *argument; /* the first is the reason for a packet that raises */
    uint8_t *data;
    double time;
    bool simple;
    unsigned changes;
    uint32_t count, kind_count;
    uint32_t end;                          /* where the padding begins */
    uint32_t former_length;                /* of the frame */
    uint64_t ip_sum, pseudo_sum, body_sum; /* if simple: what has been added to these */
    uint32_t padding_count;                /* while it is dissected */
    uint32_t padding_ends[DP_MAX_LAYERS + 1];
    uint32_t starts[DP_MAX_LAYERS + 2];         /* and then the end of the last */
    uint16_t segments[DP_MAX_LAYERS + 1];       /* of SRHs */
    struct dp_former former[DP_MAX_LAYERS + 1]; /* unless simple, from the first change on */
    struct dp_list copies;                      /* of the frame, for a list of results */
    uint32_t masks[DP_MAX_KINDS];
};

DP_INLINE void dp_open(struct dp_layers *p, struct dp_worker *worker, struct dp_frame *frame,
                       double time, uint32_t kind_count, bool simple) {
    p->worker = worker;
    p->frame = frame;
    p->argument = dp_argument(worker, frame);
    p->data = frame->data;
    p->time = time;
    p->simple = simple;
    p->changes = p->count = p->padding_count = p->starts[0] = 0;
    p->kind_count = kind_count;
    p->end = p->former_length = frame->length;
    p->ip_sum = p->pseudo_sum = p->body_sum = 0;
    p->copies = (struct dp_list){0};
    memset(p->masks, 0, kind_count * sizeof *p->masks);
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
    return wanted < 0 ? (length + wanted > 0 ? length + wanted : 0)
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
    int64_t left = dp_bytes_left(p), own = dp_slice(wanted, left);
    if (dp_likely(own == left))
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
    return (p->simple ? p->former_length : p->starts[p->count]) - p->starts[layer];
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

/* Changing. */

DP_INLINE uint32_t dp_transports(const struct dp_layers *p) {
    return p->masks[DP_ROLE_TCP] | p->masks[DP_ROLE_UDP] | p->masks[DP_ROLE_ICMP] |
           p->masks[DP_ROLE_ICMPV6];
}

/* Unless the list is simple, this comes before any change to a layer's bytes. It is `inside` if it
 * stays within the layer's first 20 bytes, and moves none. */
void dp_will_change(struct dp_layers *p, int64_t layer, bool inside);

/* What `value` adds to an Internet checksum's sum, at that offset in what the sum covers. */
DP_INLINE uint64_t dp_weigh(uint64_t value, size_t offset, size_t size) {
    value = size > 4 ? (value >> 32) + (uint32_t)value : value;
    return (offset + size) % 2 ? value << 8 : value;
}

/* Of the addresses in the pseudo-header of a simple list with an SRH. */
DP_INLINE uint64_t dp_routed_sum(const struct dp_layers *p) {
    const int64_t layer = dp_first(p->masks[DP_ROLE_SRH]);
    const struct dp_ipv6 *ip = (const void *)dp_header(p, layer - 1);
    const struct dp_srh *srh = (const void *)dp_header(p, layer);
    const void *last =
        srh->segments_left && dp_size(p, layer) >= 24 ? srh->segments : &ip->destination;
    return be16toh(dp_fold(dp_sum(last, 16, dp_sum(&ip->source, 16, 0))));
}

/* Writes up to 8 bytes of a layer. They are `pseudo` if a pseudo-header has them. */
DP_INLINE void dp_write(struct dp_layers *p, int64_t layer, size_t offset, size_t size,
                        uint64_t value, unsigned change, bool pseudo) {
    const uint64_t zero = UINT64_C(0xffff) << 28; /* to a checksum; it keeps the sums positive */
    const bool routed = p->simple && p->masks[DP_ROLE_SRH];
    uint8_t *bytes = dp_header(p, layer) + offset;
    if (p->simple) {
        uint64_t added =
            zero + dp_weigh(value, offset, size) - dp_weigh(dp_get(bytes, size), offset, size);
        p->ip_sum += dp_among(p->masks[DP_ROLE_IP], layer) ? added : 0;
        p->body_sum += dp_among(dp_transports(p), layer) ? added : 0;
        p->pseudo_sum += !pseudo ? 0 : routed ? zero - dp_routed_sum(p) : added;
    } else {
        dp_will_change(p, layer, offset + size <= 20);
    }
    dp_put(bytes, size, value);
    p->pseudo_sum += pseudo && routed ? dp_routed_sum(p) : 0;
    p->changes |= DP_NEW_FIELD | change;
}

/* Replaces `removed` bytes of a layer by `added` others, and returns where to write those. NULL if
 * the frame has no room. The layers in front of it move. */
uint8_t *dp_splice(struct dp_layers *p, int64_t layer, size_t offset, size_t removed, size_t added);

/* Takes out the layers from `first` on, up to `end`. */
void dp_remove_layers(struct dp_layers *p, int64_t first, int64_t end);

/* Adds a layer of these bytes at that index. */
bool dp_insert_layer(struct dp_layers *p, int64_t layer, int kind, int role, const uint8_t *bytes,
                     size_t size);

/* Brings lengths and checksums up to date. False if a length does not fit its field. */
bool dp_fix_layers(struct dp_layers *p);

/* RFC 1624. Of the two forms of zero, a checksum becomes 0, and UDP's 0xffff. */
DP_INLINE void dp_adjust_checksum(uint8_t *field, uint64_t added, bool udp) {
    uint16_t old = (uint16_t)dp_get(field, 2), sum = dp_fold(added);
    if (sum == 0xffff || !sum || (udp && !old))
        return;
    uint32_t total = (uint32_t)(uint16_t)~old + sum;
    uint16_t checksum = (uint16_t) ~(total + (total >> 16));
    dp_put(field, 2, udp && !checksum ? 0xffff : checksum);
}

/* An unfinished checksum holds the sum of its pseudo-header. */
DP_INLINE void dp_adjust_partial(uint8_t *field, uint64_t added) {
    dp_put(field, 2, dp_fold(dp_get(field, 2) + added));
}

/* False for a frame that must be cut, or have its checksum finished, before the plugin gets it:
 * if it has headers behind its transport's, or if the plugin changes sums and has not found the
 * unfinished one. */
DP_INLINE bool dp_knows_offloads(const struct dp_layers *p, bool changes_sums) {
    const uint32_t all = dp_transports(p), tcp = p->masks[DP_ROLE_TCP];
    const uint32_t payloads = p->masks[DP_RAW] | p->masks[DP_OPAQUE] | p->masks[DP_PADDING];
    const struct dp_frame *frame = p->frame;
    if (dp_likely(!(frame->flags & (DP_PARTIAL | DP_GSO))) || (p->simple && !changes_sums))
        return true;
    if (all && dp_last(((1u << p->count) - 1) & ~payloads) != dp_first(all))
        return false;
    return !changes_sums || (all & (tcp | p->masks[DP_ROLE_UDP]) &&
                             p->starts[dp_first(all)] + frame->checksum_tail == frame->length &&
                             frame->checksum_offset == (tcp ? offsetof(struct dp_tcp, checksum)
                                                            : offsetof(struct dp_udp, checksum)));
}

DP_INLINE bool dp_finish(struct dp_layers *p) {
    if (!p->simple)
        return !p->changes || dp_fix_layers(p);
    const uint32_t ip = p->masks[DP_ROLE_IP], udp = p->masks[DP_ROLE_UDP], all = dp_transports(p);
    if (ip && p->ip_sum)
        dp_adjust_checksum(dp_header(p, dp_first(ip)) + offsetof(struct dp_ipv4, checksum),
                           p->ip_sum, false);
    if (all && p->pseudo_sum + p->body_sum) {
        uint8_t *field = dp_header(p, dp_first(all)) + (udp ? offsetof(struct dp_udp, checksum)
                                                            : offsetof(struct dp_tcp, checksum));
        if (dp_unlikely(p->frame->flags & DP_PARTIAL))
            dp_adjust_partial(field, p->pseudo_sum);
        else
            dp_adjust_checksum(field, p->pseudo_sum + p->body_sum, udp);
    }
    return true;
}

/* Verdicts. They return true, so that `return` can have them. */

__attribute__((cold)) void dp_drop_raised(struct dp_worker *worker, struct dp_frame *frame,
                                          struct dp_list copies, int line, const char *cause);

DP_INLINE bool dp_raise(struct dp_layers *p, int line, const char *cause) {
    dp_drop_raised(p->worker, p->frame, p->copies, line, cause);
    return true;
}

DP_INLINE bool dp_refuse(struct dp_layers *p, const char *reason) {
    dp_drop(p->worker, p->frame, reason);
    return true;
}

/* For a list that is finished. */
DP_INLINE bool dp_let_through(struct dp_layers *p, bool link) {
    if (link || p->changes & (p->simple ? DP_NEW_STRUCTURE : DP_NEW_FIELD))
        dp_go_on(p->worker, p->frame, p->former_length);
    else
        dp_pass(p->worker, p->frame, p->changes & DP_NEW_DESTINATION);
    return true;
}

DP_INLINE bool dp_send_layers(struct dp_layers *p, int64_t port) {
    dp_send_frame(p->worker, p->frame, (uint16_t)port);
    return true;
}

/* Gives `copy` a frame of its own, which `p` frees if it raises. */
bool dp_copy_layers(struct dp_layers *copy, struct dp_layers *p);
