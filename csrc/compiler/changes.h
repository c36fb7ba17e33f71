/* Changes a list of layers, and keeps its lengths and checksums right. */
#pragma once
#include "compiler/layers.h"
#include "core/parse.h"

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

/* The addresses in the pseudo-header of a simple list whose SRH is at that index. */
DP_INLINE void dp_read_ends(const struct dp_layers *p, int64_t layer, uint64_t ends[4]) {
    const struct dp_ipv6 *ip = (const void *)dp_header(p, layer - 1);
    const struct dp_srh *srh = (const void *)dp_header(p, layer);
    const union dp_address *last =
        srh->segments_left && dp_size(p, layer) >= 24 ? srh->segments : &ip->destination;
    ends[0] = ip->source.words[0], ends[1] = ip->source.words[1];
    ends[2] = last->words[0], ends[3] = last->words[1];
}

/* Notes the SRH that ends a simple list so far. False if another extension header follows. */
DP_INLINE bool dp_note_srh(struct dp_layers *p) {
    const int64_t layer = p->count - 1;
    const struct dp_srh *srh = (const void *)dp_header(p, layer);
    dp_read_ends(p, layer, p->ends);
    p->former[layer].size = (uint32_t)dp_size(p, layer);
    p->former[layer].segments = p->segments[layer];
    p->former[layer].last_entry = srh->last_entry;
    return !dp_is_extension(srh->next_header);
}

/* Writes up to 8 bytes of a layer. They are `pseudo` if a pseudo-header has them. */
DP_INLINE void dp_write(struct dp_layers *p, int64_t layer, size_t offset, size_t size,
                        uint64_t value, unsigned change, bool pseudo) {
    const uint64_t zero = UINT64_C(0xffff) << 28; /* to a checksum; it keeps the sums positive */
    uint8_t *bytes = dp_header(p, layer) + offset;
    if (p->simple) {
        uint64_t added =
            zero + dp_weigh(value, offset, size) - dp_weigh(dp_get(bytes, size), offset, size);
        p->ip_sum += dp_among(p->masks[DP_ROLE_IP], layer) ? added : 0;
        p->body_sum += dp_among(dp_transports(p), layer) ? added : 0;
        p->pseudo_sum += pseudo && !p->masks[DP_ROLE_SRH] ? added : 0;
        p->changes |= pseudo && p->masks[DP_ROLE_SRH] ? DP_NEW_ENDS : 0;
    } else {
        dp_will_change(p->self, layer, offset + size <= 20);
    }
    dp_put(bytes, size, value);
    p->changes |= DP_NEW_FIELD | change;
}

uint8_t *dp_splice_any(struct dp_layers *p, int64_t layer, size_t offset, size_t removed,
                       size_t added);

/* Replaces `removed` bytes of a layer by `added` others, and returns where to write those. NULL if
 * the frame has no room. The layers in front of it move. In a simple list it is the SRH. */
DP_INLINE uint8_t *dp_splice(struct dp_layers *p, int64_t layer, size_t offset, size_t removed,
                             size_t added) {
    if (!p->simple)
        return dp_splice_any(p->self, layer, offset, removed, added);
    const int32_t growth = (int32_t)(added - removed);
    if (growth > 0 && dp_unlikely(!dp_has_room(p->worker, p->frame, (size_t)growth)))
        return NULL;
    p->frame->data = p->data = memmove(p->data - growth, p->data, p->starts[layer] + offset);
    p->frame->length += (uint32_t)growth;
#pragma GCC unroll 4
    for (int64_t later = layer + 1; later <= layer + 4; later++)
        p->starts[later] += (uint32_t)growth;
    p->changes |= DP_NEW_FIELD | DP_NEW_SRH_SIZE | DP_NEW_ENDS;
    return dp_header(p, layer) + offset;
}

/* Takes out the layers from `first` on, up to `end`. */
void dp_remove_layers(struct dp_layers *p, int64_t first, int64_t end);

/* Adds a layer of these bytes at that index. */
bool dp_insert_layer(struct dp_layers *p, int64_t layer, int kind, int role, const uint8_t *bytes,
                     size_t size);

/* Brings lengths and checksums up to date. False if a length does not fit its field. */
bool dp_fix_layers(struct dp_layers *p);

/* RFC 1624. Of the two forms of zero, a checksum becomes 0, and UDP's 0xffff. */
DP_INLINE void dp_adjust_checksum(uint8_t *field, uint64_t added, bool udp) {
    const uint64_t old = dp_get(field, 2),
                   checksum = (old + (UINT64_C(0xffff) << 44) - added) % 0xffff;
    if (dp_likely(checksum) && (!udp || old))
        dp_put(field, 2, checksum);
    else if (old % 0xffff) /* a zero that stays keeps its form */
        dp_put(field, 2, udp ? 0xffff : 0);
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

enum { DP_PAD_N = 4 };

/* Pads it, and sets its length and its Last Entry. False if it is too long. */
DP_INLINE bool dp_fix_srh(struct dp_layers *p, size_t layer) {
    const struct dp_former *former = &p->former[layer];
    const size_t size = dp_size(p, layer), missing = -size % 8, count = p->segments[layer];
    if (size != former->size || dp_among(p->masks[DP_UNSET_LENGTH], layer)) {
        uint8_t *padding = missing ? dp_splice(p, layer, size, 0, missing) : p->data;
        if (!padding || size > 2048)
            return false;
        memset(padding, 0, missing);
        if (missing > 1)
            dp_put(padding, 2, DP_PAD_N << 8 | (missing - 2));
        ((struct dp_srh *)dp_header(p, layer))->length = (uint8_t)((size + missing) / 8 - 1);
    }
    struct dp_srh *srh = (void *)dp_header(p, layer);
    if (dp_among(p->masks[DP_UNSET_LAST_ENTRY], layer) ||
        (count != former->segments && srh->last_entry == former->last_entry))
        srh->last_entry = (uint8_t)(count ? count - 1 : 0);
    if (dp_among(p->masks[DP_UNSET_SEGMENTS_LEFT], layer))
        srh->segments_left = (uint8_t)(count ? count - 1 : 0);
    return true;
}

DP_INLINE bool dp_finish_srh(struct dp_layers *p) {
    const int64_t layer = dp_first(p->masks[DP_ROLE_SRH]);
    if (p->changes & DP_NEW_SRH_SIZE) {
        if (dp_unlikely(!dp_fix_srh(p, (size_t)layer)))
            return false;
        uint8_t *field = dp_header(p, layer - 1) + offsetof(struct dp_ipv6, payload_length);
        const uint64_t length = dp_get(field, 2) + p->frame->length - p->former_length;
        if (dp_unlikely(length > UINT16_MAX))
            return false;
        dp_put(field, 2, length);
    }
    uint64_t ends[4];
    dp_read_ends(p, layer, ends);
#pragma GCC unroll 4
    for (size_t i = 0; i < 4; i++)
        if (p->changes & DP_NEW_ENDS && dp_unlikely(ends[i] != p->ends[i]))
            p->pseudo_sum += be16toh(dp_fold(ends[i])) + be16toh(dp_fold(~p->ends[i]));
    return true;
}

DP_INLINE bool dp_finish(struct dp_layers *p) {
    if (!p->simple)
        return !p->changes || dp_fix_layers(p->self);
    if (p->masks[DP_ROLE_SRH] && !dp_finish_srh(p))
        return false;
    const uint32_t ip = p->masks[DP_ROLE_IP], udp = p->masks[DP_ROLE_UDP], all = dp_transports(p);
    const uint64_t pseudo_sum = p->masks[DP_ROLE_ICMP] ? 0 : p->pseudo_sum;
    if (ip && p->ip_sum)
        dp_adjust_checksum(dp_header(p, dp_first(ip)) + offsetof(struct dp_ipv4, checksum),
                           p->ip_sum, false);
    if (all && pseudo_sum + p->body_sum) {
        uint8_t *field = dp_header(p, dp_first(all)) + (udp ? offsetof(struct dp_udp, checksum)
                                                        : p->masks[DP_ROLE_TCP]
                                                            ? offsetof(struct dp_tcp, checksum)
                                                            : offsetof(struct dp_icmp, checksum));
        if (dp_unlikely(p->frame->flags & DP_PARTIAL))
            dp_adjust_partial(field, pseudo_sum);
        else
            dp_adjust_checksum(field, pseudo_sum + p->body_sum, udp);
    }
    return true;
}
