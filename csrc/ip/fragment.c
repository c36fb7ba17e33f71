/* RFC 791 section 3.2. */
#include "core/checksum.h"
#include "core/offload.h"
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

static void cut(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct cutting *cutting = context;
    size_t header = dp_ipv4_size(dp_ipv4(frame)), payload = frame->length - header;
    uint16_t field = be16toh(dp_ipv4(frame)->fragment);
    if (cutting->mtu < header + 8 || (field & DP_FRAGMENT_OFFSET) * 8u + payload > UINT16_MAX) {
        dp_drop(worker, frame, "too_big");
        return;
    }
    size_t most = (cutting->mtu - header) / 8 * 8;
    DP_TRACE(worker, frame, "cut into fragments for an MTU of %zu", cutting->mtu);
    for (size_t done = 0; done < payload; done += most) {
        bool last = payload - done <= most;
        size_t size = last ? payload - done : most;
        struct dp_frame *piece = dp_derive(worker, frame, header + size);
        if (!piece)
            break;
        memcpy(piece->data, frame->data, header);
        memcpy(piece->data + header, frame->data + header + done, size);
        struct dp_ipv4 *ip = dp_ipv4(piece);
        ip->total_length = htobe16((uint16_t)piece->length);
        ip->fragment = htobe16((uint16_t)((field + done / 8) | (last ? 0 : DP_MORE_FRAGMENTS)));
        if (done)
            blank_uncopied_options(ip);
        dp_ipv4_seal(ip);
        piece->flags |= DP_FRAGMENT | (done ? DP_LATE_FRAGMENT : 0);
        cutting->then(worker, piece, cutting->context);
    }
    dp_consume(worker, frame);
}

void dp_fragment_ipv4(struct dp_worker *worker, struct dp_frame *frame, size_t mtu, dp_then then,
                      const void *context) {
    dp_to_wire(worker, frame, cut, &(struct cutting){mtu, then, context});
}
