#include "core/offload.h"

enum { SCTP_CHECKSUM_OFFSET = 8 };

static uint8_t *checksum_start(const struct dp_frame *frame) {
    return frame->data + frame->length - frame->checksum_tail;
}

static void put_checksum(struct dp_frame *frame, uint16_t checksum) {
    memcpy(checksum_start(frame) + frame->checksum_offset, &checksum, sizeof checksum);
}

static const char *check_gso(struct dp_frame *frame) {
    /* A NIC that merges frames has verified their checksums, and does not say where they are. */
    bool located = frame->flags & DP_PARTIAL;
    struct dp_merged merged;
    if (!dp_parse_merged(&merged, frame, located ? frame->checksum_tail : 0))
        return "bad_offload";
    const struct dp_frame *inner = dp_innermost(&merged.nesting);
    uint8_t offset = dp_checksum_offset(inner->protocol);
    size_t tail = frame->length - merged.transport;
    if ((located && frame->checksum_offset != offset) || tail > UINT16_MAX)
        return "bad_offload";
    frame->flags |= DP_PARTIAL;
    frame->checksum_tail = (uint16_t)tail;
    frame->checksum_offset = offset;
    /* Linux's GRO takes the pseudo-header's destination from the IPv6 header, even if that is only
     * the next segment. */
    if (!located || inner->routing)
        put_checksum(frame, dp_fold(dp_pseudo_sum(inner)));
    if (merged.payload <= frame->gso_size && merged.nesting.count == 1)
        frame->flags &= ~DP_GSO;
    return NULL;
}

/* RFC 9260 appendix A. A virtio header cannot ask for a CRC, so it is not left to the next port. */
static void finish_sctp(struct dp_frame *frame) {
    uint8_t *start = checksum_start(frame);
    uint32_t crc = UINT32_MAX;
    memset(start + SCTP_CHECKSUM_OFFSET, 0, sizeof crc);
    for (size_t i = 0; i < frame->checksum_tail; i++) {
        crc ^= start[i];
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0x82f63b78 : 0);
    }
    crc = htole32(~crc);
    memcpy(start + SCTP_CHECKSUM_OFFSET, &crc, sizeof crc);
    frame->flags &= ~DP_PARTIAL;
}

const char *dp_offload_check(struct dp_frame *frame, size_t trimmed) {
    bool sctp = frame->flags & DP_PARTIAL && frame->checksum_offset == SCTP_CHECKSUM_OFFSET;
    if (frame->flags & DP_PARTIAL) {
        size_t size = sctp ? sizeof(uint32_t) : sizeof(uint16_t);
        if (frame->checksum_tail < trimmed + frame->checksum_offset + size)
            return "bad_offload";
        frame->checksum_tail -= (uint16_t)trimmed;
        if (frame->checksum_tail > frame->length - frame->transport)
            return "bad_offload";
    }
    if (frame->flags & DP_GSO)
        return check_gso(frame);
    if (sctp)
        finish_sctp(frame);
    return NULL;
}

size_t dp_packet_length(const struct dp_frame *frame) {
    if (!(frame->flags & DP_GSO))
        return frame->length;
    size_t transport = frame->gso_type == DP_GSO_UDP ? sizeof(struct dp_udp)
                                                     : dp_tcp_size((void *)checksum_start(frame));
    size_t longest = frame->length - frame->checksum_tail + transport + frame->gso_size;
    return longest < frame->length ? longest : frame->length;
}

void dp_finish_checksum(struct dp_frame *frame) {
    if (!(frame->flags & DP_PARTIAL))
        return;
    put_checksum(frame, dp_udp_checksum(checksum_start(frame), frame->checksum_tail, 0));
    frame->flags &= ~DP_PARTIAL;
}

static void segment_frame(struct dp_worker *worker, struct dp_frame *frame, dp_then then,
                          const void *context) {
    struct dp_merged merged;
    if (!dp_parse_merged(&merged, frame, frame->checksum_tail)) {
        dp_drop(worker, frame, "bad_offload");
        return;
    }
    size_t link = frame->link_length, done = 0;
    DP_TRACE(worker, frame, "cut into segments of %u bytes", frame->gso_size);
    do {
        size_t left = merged.payload - done, size = left < merged.gso_size ? left : merged.gso_size;
        struct dp_frame *segment = dp_derive(worker, frame, merged.headers + size);
        if (!segment)
            break;
        memcpy(segment->data - link, frame->data - link, link);
        dp_cut(&merged, done, segment);
        then(worker, segment, context);
        done += size;
    } while (done < merged.payload);
    dp_consume(worker, frame);
}

void dp_to_wire(struct dp_worker *worker, struct dp_frame *frame, dp_then then,
                const void *context) {
    if (frame->flags & DP_GSO) {
        segment_frame(worker, frame, then, context);
        return;
    }
    dp_finish_checksum(frame);
    then(worker, frame, context);
}

bool dp_port_takes_offloads(const struct dp_port *port, const struct dp_frame *frame) {
    bool tunnelled = checksum_start(frame) != frame->data + frame->transport;
    if (port->offloads >= DP_OFFLOADS_IN_SOFTWARE && !(frame->flags & DP_GSO))
        return true;
    /* A virtio header cannot describe a GSO frame that is inside a tunnel. */
    return port->offloads != DP_NO_OFFLOADS && !tunnelled &&
           (dp_is_ipv4(frame) || frame->transport == sizeof(struct dp_ipv6) ||
            port->offloads == DP_OFFLOADS_WITH_SRH);
}
