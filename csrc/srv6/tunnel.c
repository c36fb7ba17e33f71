#include "srv6/tunnel.h"
#include "core/parse.h"
#include "srv6/insert.h"

DP_INLINE void wrap(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_tunnel *tunnel, uint32_t version_class_label,
                    uint8_t protocol) {
    const uint8_t *header = tunnel->header;
    const size_t size = tunnel->size, step = sizeof(dp_bytes16);
    const bool has_srh = size > sizeof(struct dp_ipv6);
    uint16_t payload = (uint16_t)(frame->length + size - sizeof(struct dp_ipv6));

    frame->flags &= ~DP_PARSED_FLAGS;
    frame->ethertype = DP_ETHERTYPE_IPV6;
    frame->routing = has_srh ? sizeof(struct dp_ipv6) : 0;
    frame->transport = (uint16_t)size;
    frame->protocol = protocol;
    frame->outer += (uint16_t)size;

    uint8_t *start = dp_push(frame, size);
    for (size_t at = 0; at + step < size; at += step) {
        dp_store16(start + at, dp_load16(header + at));
        __asm__ volatile(""); /* a call to memcpy would cost more */
    }
    dp_store16(start + size - step, dp_load16(header + size - step));
    struct dp_ipv6 *ip = (void *)start;
    ip->version_class_label = version_class_label;
    ip->payload_length = htobe16(payload);
    *(has_srh ? &((struct dp_srh *)(ip + 1))->next_header : &ip->next_header) = protocol;
    DP_TRACE(worker, frame, "encapsulated: %zu bytes of headers, next %s", size,
             DP_ADDRESS_TEXT(&ip->destination));
    dp_apply_now(worker, frame, tunnel->onward);
}

DP_INLINE void encap(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_tunnel *tunnel) {
    uint32_t word = dp_outer_first_word(&worker->tables->path_key, frame);
    if (dp_unlikely(!dp_count_hop(worker, frame)))
        return;
    if (dp_likely(frame->length + tunnel->size <= UINT16_MAX &&
                  dp_has_room(worker, frame, tunnel->size)) ||
        dp_make_way(worker, frame, tunnel->size, dp_encapsulate, tunnel))
        wrap(worker, frame, tunnel, word, dp_is_ipv6(frame) ? DP_PROTOCOL_IPV6 : DP_PROTOCOL_IPV4);
}
DP_BEHAVIOUR(dp_srv6_encap, encap)

void dp_encapsulate(struct dp_worker *worker, struct dp_frame *frame, const void *tunnel) {
    encap(worker, frame, tunnel);
}

/* A port with a VLAN carries that one alone, and without its tag. False if the frame is gone. */
static bool leave_vlan(struct dp_worker *worker, struct dp_frame *frame, uint16_t wanted) {
    struct dp_frame inner = *frame;
    uint16_t vlan;
    if (dp_parse_link(&inner, &vlan) || vlan != wanted) {
        dp_drop(worker, frame, "other_vlan");
        return false;
    }
    memmove(frame->data + sizeof(struct dp_vlan), frame->data, offsetof(struct dp_ethernet, type));
    dp_pull(frame, sizeof(struct dp_vlan));
    return true;
}

/* Puts `data` at the Ethernet header. False if the frame is gone. */
static bool find_ethernet(struct dp_worker *worker, struct dp_frame *frame) {
    if (!(frame->flags & DP_INGRESS)) {
        if (!frame->link_length || frame->flags & (DP_HOP_COUNTED | DP_UNWRAPPED)) {
            dp_drop(worker, frame, "no_ethernet_header");
            return false;
        }
        dp_push(frame, frame->link_length);
    }
    uint16_t vlan = worker->ports[frame->port].vlan;
    return !vlan || leave_vlan(worker, frame, vlan);
}

static uint32_t first_word_for_ethernet(const struct dp_worker *worker, struct dp_frame *inner) {
    const struct dp_hash_key *key = &worker->tables->path_key;
    union dp_address macs = {0};
    memcpy(&macs, inner->data - inner->link_length, offsetof(struct dp_ethernet, type));
    bool is_ip = (dp_is_ipv6(inner) || dp_is_ipv4(inner)) && !dp_reparse(inner);
    return is_ip ? dp_class_of(inner) | dp_label_from(dp_flow_hash(key, inner))
                 : dp_label_from(dp_hash(key, &macs, &macs, 0));
}

/* RFC 8986 sections 5.3 and 5.4. */
static void l2encap(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_tunnel *tunnel) {
    if (!find_ethernet(worker, frame))
        return;
    struct dp_frame inner = *frame;
    uint16_t vlan;
    const char *fault = dp_parse_link(&inner, &vlan);
    if (!fault && frame->length + tunnel->size > UINT16_MAX)
        fault = "too_big";
    if (!fault && !dp_has_room(worker, frame, tunnel->size))
        fault = "no_headroom";
    if (fault) {
        dp_drop(worker, frame, fault);
        return;
    }
    frame->flags = (frame->flags & ~DP_INGRESS) | DP_BRIDGED | DP_HOP_COUNTED;
    frame->outer = frame->link_length = inner.link_length;
    wrap(worker, frame, tunnel, first_word_for_ethernet(worker, &inner), DP_PROTOCOL_ETHERNET);
}
DP_BEHAVIOUR(dp_srv6_l2encap, l2encap)
