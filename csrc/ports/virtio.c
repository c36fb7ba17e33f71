#include "ports/driver.h"

enum { NEEDS_CHECKSUM = 1 };

_Static_assert(sizeof(struct dp_virtio) + sizeof(struct dp_ethernet) + sizeof(struct dp_vlan) <=
                   DP_LINK_ROOM,
               "behaviours leave room for what a port adds");

/* Claims that do not fit the frame's fields become ones that dp_offload_check refuses. */
void dp_virtio_read(struct dp_frame *frame, const struct dp_virtio *header) {
    if (header->flags & NEEDS_CHECKSUM) {
        size_t tail = (size_t)frame->length - header->checksum_start;
        frame->flags |= DP_PARTIAL;
        frame->checksum_tail =
            tail <= UINT16_MAX && header->checksum_offset <= UINT8_MAX ? (uint16_t)tail : 0;
        frame->checksum_offset = (uint8_t)header->checksum_offset;
    }
    if (header->gso_type) {
        uint8_t kind = header->gso_type & ~DP_GSO_ECN;
        bool known = kind == DP_GSO_TCPV4 || kind == DP_GSO_TCPV6 || header->gso_type == DP_GSO_UDP;
        frame->flags |= DP_GSO;
        frame->gso_type = header->gso_type;
        frame->gso_size = known ? header->gso_size : 0;
    }
}

struct dp_virtio *dp_virtio_write(struct dp_frame *frame) {
    struct dp_virtio *header = (struct dp_virtio *)frame->data - 1;
    *header = (struct dp_virtio){0};
    if (frame->flags & DP_PARTIAL) {
        header->flags = NEEDS_CHECKSUM;
        header->checksum_start = (uint16_t)(frame->length - frame->checksum_tail);
        header->checksum_offset = frame->checksum_offset;
    }
    if (frame->flags & DP_GSO) {
        header->gso_type = frame->gso_type;
        header->gso_size = frame->gso_size;
        header->header_length = (uint16_t)(dp_packet_length(frame) - frame->gso_size);
    }
    return header;
}

/* An unfinished checksum holds the sum of the pseudo-header. A finished one that happens to do so
 * comes out the same when it is finished again. */
static bool is_unfinished(const struct dp_frame *packet) {
    if (packet->protocol != DP_PROTOCOL_TCP && packet->protocol != DP_PROTOCOL_UDP)
        return false;
    uint8_t offset = dp_checksum_offset(packet->protocol);
    const uint8_t *transport = dp_transport(packet, offset + sizeof(uint16_t));
    uint16_t sum = dp_fold(dp_pseudo_sum(packet));
    return transport && !memcmp(transport + offset, &sum, sizeof sum);
}

static bool is_right(const struct dp_frame *packet) {
    return !dp_checksum(packet->data + packet->transport, packet->length - packet->transport,
                        dp_pseudo_sum(packet));
}

static struct dp_virtio merged_header(const struct dp_nesting *nesting, size_t mtu) {
    const struct dp_frame *outer = nesting->layers, *inner = dp_innermost(nesting);
    const struct dp_tcp *tcp = dp_transport(inner, sizeof *tcp);
    size_t headers = tcp ? (size_t)((const uint8_t *)tcp - outer->data) + dp_tcp_size(tcp) : mtu;
    if (headers >= mtu)
        return (struct dp_virtio){0};
    uint8_t kind = dp_is_ipv6(inner) ? DP_GSO_TCPV6 : DP_GSO_TCPV4;
    return (struct dp_virtio){.gso_type = kind | (tcp->flags & DP_CWR ? DP_GSO_ECN : 0),
                              .gso_size = (uint16_t)(mtu - headers)};
}

struct dp_virtio dp_virtio_infer(const uint8_t *bytes, size_t length, size_t mtu) {
    struct dp_frame frame = {.data = (uint8_t *)bytes, .length = (uint32_t)length};
    struct dp_nesting nesting;
    uint16_t vlan;
    if (dp_parse_link(&frame, &vlan))
        return (struct dp_virtio){0};
    if (dp_find_nesting(&nesting, &frame, DP_PROTOCOL_TCP, 0) && frame.length > mtu &&
        (length > UINT16_MAX || !is_right(dp_innermost(&nesting))))
        return merged_header(&nesting, mtu);
    for (const struct dp_frame *at = nesting.layers; at < nesting.layers + nesting.count; at++) {
        if (is_unfinished(at))
            return (struct dp_virtio){.flags = NEEDS_CHECKSUM,
                                      .checksum_start =
                                          (uint16_t)(at->data - bytes + at->transport),
                                      .checksum_offset = dp_checksum_offset(at->protocol)};
        /* A datagram that is right as it is only quotes the packet inside. */
        if (at->protocol == DP_PROTOCOL_UDP && at != dp_innermost(&nesting) && is_right(at))
            break;
    }
    return (struct dp_virtio){0};
}

/* Some kernels put BIG TCP's length into a Jumbo Payload option, which no segment may carry. */
static void remove_jumbo_option(struct dp_frame *frame) {
    enum { JUMBO = 0xc2, SIZE = 8 };
    struct dp_ipv6 *ip = dp_ipv6(frame);
    const uint8_t *header = (const void *)(ip + 1);
    if (!dp_is_ipv6(frame) || ip->payload_length || ip->next_header != DP_PROTOCOL_HOP_BY_HOP ||
        dp_extension_size(header) != SIZE || header[sizeof(struct dp_extension)] != JUMBO)
        return;
    ip->next_header = header[0];
    uint8_t *start = frame->data - frame->link_length;
    memmove(start + SIZE, start, frame->link_length + sizeof *ip);
    dp_pull(frame, SIZE);
}

size_t dp_take_oversize(struct dp_worker *worker, struct dp_port *port, uint8_t *bytes,
                        size_t length, const struct dp_virtio *header, struct dp_frame **frames) {
    enum { LONGEST_PIECE = 63 << 10 }; /* leaves room for an SRH within IPv6's length */
    struct dp_frame whole = {.data = bytes, .length = (uint32_t)length};
    struct dp_merged merged;
    uint16_t vlan;
    dp_virtio_read(&whole, header);
    dp_parse_link(&whole, &vlan);
    remove_jumbo_option(&whole);
    size_t tail = header->flags & NEEDS_CHECKSUM ? length - header->checksum_start : 0;
    size_t link = whole.link_length, count = 0, most = 0;
    if (dp_parse_merged(&merged, &whole, tail) && merged.headers < LONGEST_PIECE) {
        size_t segments = (LONGEST_PIECE - merged.headers) / merged.gso_size;
        most = (segments ? segments : 1) * merged.gso_size;
    }
    if (!most || merged.headers + most > UINT16_MAX || merged.payload > DP_MAX_PIECES * most) {
        dp_driver_lose(worker, port, "bad_offload");
        return 0;
    }
    for (size_t done = 0; done < merged.payload; done += most) {
        size_t size = merged.payload - done < most ? merged.payload - done : most;
        struct dp_frame *piece = dp_driver_take(worker, port, link + merged.headers + size);
        if (!piece)
            break;
        memcpy(piece->data, whole.data - link, link);
        dp_pull(piece, link);
        dp_cut(&merged, done, piece);
        dp_push(piece, link);
        frames[count++] = piece;
    }
    return count;
}
