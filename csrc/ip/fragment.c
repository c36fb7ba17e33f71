/* RFC 791 section 3.2. */
#include "core/offload.h"
#include "core/parse.h"
#include "ip/ip.h"

enum { OPTION_END = 0, OPTION_NOTHING = 1, OPTION_COPIED = 0x80 };

struct cutting {
    size_t mtu;
    dp_then then;
    const void *context;
};

static void blank_uncopied_options(struct dp_ipv4 *ip) {
    uint8_t *option = (uint8_t *)(ip + 1), *end = (uint8_t *)ip + dp_ipv4_size(ip);
    while (end - option >= 2 && option[0] != OPTION_END) {
        ptrdiff_t size = option[0] == OPTION_NOTHING ? 1 : option[1];
        if (!size || size > end - option)
            return;
        if (!(option[0] & OPTION_COPIED))
            memset(option, OPTION_NOTHING, (size_t)size);
        option += size;
    }
}

bool dp_may_fragment(const struct dp_frame *frame) {
    struct dp_frame inner = *frame;
    if (dp_is_ip(frame) && frame->outer) {
        if (frame->outer > frame->length || frame->flags & DP_BRIDGED)
            return false;
        dp_pull(&inner, frame->outer);
        if (dp_reparse(&inner) || inner.length + frame->outer != frame->length)
            return false;
    }
    return dp_is_ipv4(&inner) && !(be16toh(dp_ipv4(&inner)->fragment) & DP_DONT_FRAGMENT);
}

static void fix_tunnels(struct dp_frame *piece, size_t end) {
    struct dp_frame layer;
    for (size_t at = 0; at < end && dp_parse_quote(&layer, piece->data + at, piece->length - at);
         at += layer.transport) {
        if (dp_is_ipv6(&layer)) {
            dp_ipv6(&layer)->payload_length =
                htobe16((uint16_t)(layer.length - sizeof(struct dp_ipv6)));
        } else {
            dp_ipv4(&layer)->total_length = htobe16((uint16_t)layer.length);
            dp_ipv4_seal(dp_ipv4(&layer));
        }
        struct dp_udp *udp = dp_transport(&layer, sizeof *udp);
        if (udp && layer.protocol == DP_PROTOCOL_UDP) {
            size_t size = layer.length - layer.transport;
            *udp = (struct dp_udp){udp->ports, .length = htobe16((uint16_t)size)};
            udp->checksum =
                dp_is_ipv6(&layer) ? dp_udp_checksum(udp, size, dp_pseudo_sum(&layer)) : 0;
            return;
        }
    }
}

static void cut(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct cutting *cutting = context;
    size_t outer = frame->outer;
    const struct dp_ipv4 *whole = (void *)(frame->data + outer);
    size_t headers = outer + dp_ipv4_size(whole), payload = frame->length - headers;
    uint16_t field = be16toh(whole->fragment);
    if (cutting->mtu < headers + 8 || (field & DP_FRAGMENT_OFFSET) * 8u + payload > UINT16_MAX) {
        dp_drop(worker, frame, "too_big");
        return;
    }
    size_t most = (cutting->mtu - headers) / 8 * 8;
    DP_TRACE(worker, frame, "cut into fragments for an MTU of %zu", cutting->mtu - outer);
    for (size_t done = 0; done < payload; done += most) {
        bool last = payload - done <= most;
        size_t size = last ? payload - done : most;
        struct dp_frame *piece = dp_derive(worker, frame, headers + size);
        if (!piece)
            break;
        memcpy(piece->data, frame->data, headers);
        memcpy(piece->data + headers, frame->data + headers + done, size);
        struct dp_ipv4 *ip = (void *)(piece->data + outer);
        ip->total_length = htobe16((uint16_t)(piece->length - outer));
        ip->fragment = htobe16((uint16_t)((field + done / 8) | (last ? 0 : DP_MORE_FRAGMENTS)));
        if (done)
            blank_uncopied_options(ip);
        dp_ipv4_seal(ip);
        piece->link_length = 0;
        if (outer)
            fix_tunnels(piece, outer);
        else
            dp_describe_ipv4(piece);
        cutting->then(worker, piece, cutting->context);
    }
    dp_consume(worker, frame);
}

void dp_fragment_ipv4(struct dp_worker *worker, struct dp_frame *frame, size_t mtu, dp_then then,
                      const void *context) {
    dp_to_wire(worker, frame, cut, &(struct cutting){mtu, then, context});
}
