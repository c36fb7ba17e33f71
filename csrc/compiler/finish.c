/* Lengths and checksums after any change, as dataplane/engine/plugins/rebuild.py has them. A
 * transport's payload is summed only if it changes. */
#include "compiler/changes.h"

enum { HEAD = 20 };

static uint64_t sum_of(const uint8_t *bytes, size_t size) {
    return be16toh(dp_fold(dp_sum(bytes, size, 0)));
}

static uint32_t length_of(const struct dp_layers *p, size_t layer) {
    return p->end > p->starts[layer] ? p->end - p->starts[layer] : 0;
}

static uint64_t pseudo_sum(const struct dp_layers *p, size_t layer) {
    const uint32_t front = (1u << layer) - 1;
    const uint32_t networks = (p->masks[DP_ROLE_IP] | p->masks[DP_ROLE_IPV6]) & front;
    if (dp_among(p->masks[DP_ROLE_ICMP], layer))
        return 0;
    const size_t network = networks ? dp_last(networks) : 0;
    const bool ipv4 = dp_among(p->masks[DP_ROLE_IP], network);
    size_t size = !networks ? 0 : ipv4 ? sizeof(uint32_t) : sizeof(union dp_address);
    const uint8_t *source = dp_header(p, network) + (ipv4 ? offsetof(struct dp_ipv4, source)
                                                          : offsetof(struct dp_ipv6, source));
    uint64_t destination = sum_of(source + size, size);
    for (uint32_t all = dp_from(p->masks[DP_ROLE_SRH] & front, network); all; all &= all - 1) {
        const struct dp_srh *srh = (const void *)dp_header(p, dp_first(all));
        if (dp_size(p, dp_first(all)) >= 24 && srh->segments_left)
            destination = sum_of(srh->segments->bytes, sizeof *srh->segments);
    }
    return sum_of(source, size) + destination + length_of(p, layer) +
           (dp_among(p->masks[DP_ROLE_TCP], layer)   ? DP_PROTOCOL_TCP
            : dp_among(p->masks[DP_ROLE_UDP], layer) ? DP_PROTOCOL_UDP
                                                     : DP_PROTOCOL_ICMPV6);
}

static bool is_partial(const struct dp_layers *p, size_t layer) {
    return p->frame->flags & DP_PARTIAL && dp_among(dp_transports(p), layer);
}

/* Of what a layer's checksum covers, as far as that may have changed. */
static uint16_t total_of(const struct dp_layers *p, size_t layer, bool whole) {
    if (dp_among(p->masks[DP_ROLE_IP], layer))
        return (uint16_t)sum_of(dp_header(p, layer), dp_size(p, layer));
    size_t length = is_partial(p, layer) ? 0 : length_of(p, layer);
    return dp_fold(pseudo_sum(p, layer) +
                   sum_of(dp_header(p, layer), whole || length < HEAD ? length : HEAD));
}

static void note_all(struct dp_layers *p) {
    const uint32_t summed = p->masks[DP_ROLE_IP] | dp_transports(p);
    for (size_t layer = 0; layer < p->count; layer++) {
        struct dp_former *former = &p->former[layer];
        former->size = (uint32_t)dp_size(p, layer);
        former->length = length_of(p, layer);
        if (dp_among(summed, layer))
            former->sum = total_of(p, layer, false);
        if (dp_among(p->masks[DP_ROLE_ICMPV6], layer))
            former->checksum = ((struct dp_icmp *)dp_header(p, layer))->checksum;
        if (dp_among(p->masks[DP_ROLE_SRH], layer)) {
            former->segments = p->segments[layer];
            former->last_entry = ((struct dp_srh *)dp_header(p, layer))->last_entry;
        }
    }
}

void dp_will_change(struct dp_layers *p, int64_t layer, bool inside) {
    if (!p->changes)
        note_all(p);
    p->changes |= DP_NEW_FIELD;
    uint32_t around = dp_transports(p) & ~p->masks[DP_SUMMED] &
                      (uint32_t)((UINT64_C(1) << (layer + !inside)) - 1);
    p->masks[DP_SUMMED] |= around;
    for (; around; around &= around - 1) {
        size_t outer = dp_first(around), length = length_of(p, outer);
        if (length > HEAD && !is_partial(p, outer))
            p->former[outer].sum += (uint32_t)sum_of(dp_header(p, outer) + HEAD, length - HEAD);
    }
}

static bool fix_length(struct dp_layers *p, size_t layer, size_t offset, size_t uncounted) {
    uint8_t *field = dp_header(p, layer) + offset;
    uint64_t length = dp_among(p->masks[DP_UNSET_LENGTH], layer)
                          ? length_of(p, layer) - uncounted
                          : dp_get(field, 2) + length_of(p, layer) - p->former[layer].length;
    dp_put(field, 2, length);
    return length <= UINT16_MAX;
}

static void fix_checksum(struct dp_layers *p, size_t layer, size_t offset) {
    const uint64_t taken = (uint16_t)~dp_fold(p->former[layer].sum);
    const bool udp = dp_among(p->masks[DP_ROLE_UDP], layer);
    uint8_t *field = dp_header(p, layer) + offset;
    if (length_of(p, layer) < offset + 2)
        return;
    if (is_partial(p, layer)) {
        dp_adjust_partial(field, taken + total_of(p, layer, false));
    } else if (dp_among(p->masks[DP_UNSET_CHECKSUM], layer)) {
        dp_put(field, 2, 0);
        uint16_t checksum = (uint16_t)~total_of(p, layer, true) % 0xffff;
        dp_put(field, 2, udp && !checksum ? 0xffff : checksum);
    } else if (!dp_among(p->masks[DP_ROLE_ICMPV6], layer) ||
               !memcmp(field, &p->former[layer].checksum, 2)) { /* in Raw, it may have been set */
        dp_adjust_checksum(field, taken + total_of(p, layer, dp_among(p->masks[DP_SUMMED], layer)),
                           udp);
    }
}

/* Innermost first, since a tunnel's checksum covers those inside. */
bool dp_fix_layers(struct dp_layers *p) {
    const uint32_t *masks = p->masks;
    for (size_t layer = p->count; layer--;) {
        if (dp_among(masks[DP_ROLE_NONE] | masks[DP_ROLE_EXTENSION], layer))
            continue;
        bool fits = true;
        if (dp_among(masks[DP_ROLE_SRH], layer)) {
            fits = dp_fix_srh(p, layer);
        } else if (dp_among(masks[DP_ROLE_IPV6], layer)) {
            fits = fix_length(p, layer, offsetof(struct dp_ipv6, payload_length),
                              sizeof(struct dp_ipv6));
        } else if (dp_among(masks[DP_ROLE_IP], layer)) {
            fits = fix_length(p, layer, offsetof(struct dp_ipv4, total_length), 0);
            fix_checksum(p, layer, offsetof(struct dp_ipv4, checksum));
        } else if (dp_among(masks[DP_ROLE_UDP], layer)) {
            fits = fix_length(p, layer, offsetof(struct dp_udp, length), 0);
            fix_checksum(p, layer, offsetof(struct dp_udp, checksum));
        } else {
            fix_checksum(p, layer,
                         dp_among(masks[DP_ROLE_TCP], layer) ? offsetof(struct dp_tcp, checksum)
                                                             : offsetof(struct dp_icmp, checksum));
        }
        if (!fits)
            return false;
    }
    return true;
}
