#include "core/offload.h"
#include "core/parse.h"

enum { MAX_NESTING = 4 };

/* The IP headers of a GSO frame, outermost first. */
struct nesting {
    size_t offsets[MAX_NESTING], count;
    struct dp_frame innermost;
};

static bool is_tcp(const struct dp_frame *frame) { return frame->gso_type != DP_GSO_UDP; }

static size_t headers_size(const struct dp_frame *frame) {
    size_t start = frame->length - frame->checksum_tail;
    const struct dp_tcp *tcp = (void *)(frame->data + start);
    return start + (is_tcp(frame) ? dp_tcp_size(tcp) : sizeof(struct dp_udp));
}

static bool find_nesting(const struct dp_frame *frame, struct nesting *nesting) {
    struct dp_frame *layer = &nesting->innermost;
    *layer = *frame;
    for (nesting->count = 0; nesting->count < MAX_NESTING;) {
        size_t length = layer->length;
        if (dp_reparse(layer) || layer->length != length || layer->flags & DP_FRAGMENT)
            return false;
        nesting->offsets[nesting->count++] = (size_t)(layer->data - frame->data);
        uint8_t protocol = layer->protocol;
        if (length - layer->transport == frame->checksum_tail)
            return protocol == (is_tcp(frame) ? DP_PROTOCOL_TCP : DP_PROTOCOL_UDP);
        dp_pull(layer, layer->transport);
        uint16_t vlan;
        if (protocol == DP_PROTOCOL_ETHERNET
                ? dp_parse_link(layer, &vlan) != NULL
                : protocol != DP_PROTOCOL_IPV4 && protocol != DP_PROTOCOL_IPV6)
            return false;
    }
    return false;
}

static void put_checksum(struct dp_frame *frame, uint16_t checksum) {
    memcpy(frame->data + frame->length - frame->checksum_tail + frame->checksum_offset, &checksum,
           sizeof checksum);
}

static const char *check_gso(struct dp_frame *frame) {
    bool tcp = is_tcp(frame);
    size_t least = tcp ? sizeof(struct dp_tcp) : sizeof(struct dp_udp);
    size_t offset = tcp ? offsetof(struct dp_tcp, checksum) : offsetof(struct dp_udp, checksum);
    bool verified = !(frame->flags & DP_PARTIAL);
    if (verified) {
        frame->checksum_tail = (uint16_t)(frame->length - frame->transport);
        frame->checksum_offset = (uint8_t)offset;
    }
    struct nesting nesting;
    if (!frame->gso_size || frame->checksum_tail < least || frame->checksum_offset != offset ||
        !find_nesting(frame, &nesting))
        return "bad_offload";
    size_t headers = headers_size(frame);
    if (headers > frame->length || headers < frame->length - frame->checksum_tail + least)
        return "bad_offload";
    if (verified) /* merged by a NIC, which leaves no sum to go on from */
        put_checksum(frame, dp_fold(dp_pseudo_sum(frame)));
    frame->flags |= DP_PARTIAL;
    if (frame->length - headers <= frame->gso_size)
        frame->flags &= ~DP_GSO;
    return NULL;
}

const char *dp_offload_check(struct dp_frame *frame, size_t trimmed) {
    if (frame->flags & DP_PARTIAL) {
        if (frame->checksum_tail < trimmed + frame->checksum_offset + sizeof(uint16_t))
            return "bad_offload";
        frame->checksum_tail -= (uint16_t)trimmed;
        if (frame->checksum_tail > frame->length - frame->transport)
            return "bad_offload";
    }
    if (!(frame->flags & DP_GSO))
        return NULL;
    return dp_is_ip(frame) ? check_gso(frame) : "bad_offload";
}

size_t dp_packet_length(const struct dp_frame *frame) {
    return frame->flags & DP_GSO ? headers_size(frame) + frame->gso_size : frame->length;
}

void dp_finish_checksum(struct dp_frame *frame) {
    if (!(frame->flags & DP_PARTIAL))
        return;
    size_t size = frame->checksum_tail;
    uint16_t checksum = dp_checksum(frame->data + frame->length - size, size, 0);
    put_checksum(frame, checksum ? checksum : 0xffff); /* to UDP, 0 means none */
    frame->flags &= ~DP_PARTIAL;
}

static void mend_ip_headers(struct dp_frame *segment, const struct nesting *nesting,
                            size_t number) {
    for (size_t i = 0; i < nesting->count; i++) {
        uint8_t *header = segment->data + nesting->offsets[i];
        size_t length = segment->length - nesting->offsets[i];
        if (header[0] >> 4 == 6) {
            struct dp_ipv6 *ip = (void *)header;
            ip->payload_length = htobe16((uint16_t)(length - sizeof *ip));
        } else {
            struct dp_ipv4 *ip = (void *)header;
            ip->total_length = htobe16((uint16_t)length);
            ip->id = htobe16((uint16_t)(be16toh(ip->id) + number));
            dp_ipv4_seal(ip);
        }
    }
}

static void mend_transport(struct dp_frame *segment, size_t done, bool last) {
    void *header = segment->data + segment->length - segment->checksum_tail;
    if (!is_tcp(segment)) {
        ((struct dp_udp *)header)->length = htobe16(segment->checksum_tail);
        return;
    }
    struct dp_tcp *tcp = header;
    tcp->sequence = htobe32(be32toh(tcp->sequence) + (uint32_t)done);
    if (done)
        tcp->flags &= ~DP_CWR;
    if (!last)
        tcp->flags &= ~(DP_FIN | DP_PSH);
}

static void segment_frame(struct dp_worker *worker, struct dp_frame *frame, dp_then then,
                          const void *context) {
    struct nesting nesting;
    if (!find_nesting(frame, &nesting)) {
        dp_drop(worker, frame, "bad_offload");
        return;
    }
    size_t headers = headers_size(frame), payload = frame->length - headers;
    size_t link = frame->link_length;
    DP_TRACE(worker, frame, "cut into segments of %u bytes", frame->gso_size);
    for (size_t done = 0, number = 0; done < payload; done += frame->gso_size, number++) {
        size_t size = payload - done < frame->gso_size ? payload - done : frame->gso_size;
        struct dp_frame *segment = dp_derive(worker, frame, headers + size);
        if (!segment)
            break;
        memcpy(segment->data - link, frame->data - link, link + headers);
        memcpy(segment->data + headers, frame->data + headers + done, size);
        segment->flags &= ~DP_GSO;
        segment->checksum_tail -= (uint16_t)(payload - size);
        mend_ip_headers(segment, &nesting, number);
        mend_transport(segment, done, done + size == payload);
        struct dp_frame inner = nesting.innermost;
        inner.length -= (uint32_t)(payload - size);
        put_checksum(segment, dp_fold(dp_pseudo_sum(&inner)));
        dp_finish_checksum(segment);
        then(worker, segment, context);
    }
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
