#include "core/plugin.h"
#include "core/offload.h"
#include "core/parse.h"
#include "core/workers.h"

/* A packet that would only come back to the action that it leaves goes to the one behind that. */
uint32_t dp_look_up_onward(const struct dp_worker *worker, const struct dp_frame *frame) {
    const struct dp_action *actions = worker->actions;
    const struct dp_action *left = &actions[frame->action];
    uint32_t found = left->flags & DP_PASSES_ON && !frame->outer
                         ? dp_lookup_in(&worker->tables->fibs[left->table], frame)
                         : dp_lookup(worker->tables, frame);
    for (uint32_t action = found; actions[action].flags & DP_PASSES_ON;
         action = actions[action].next)
        if (actions[action].label == left->label)
            return actions[action].next;
    return found;
}

void dp_continue(struct dp_worker *worker, struct dp_frame *frame) {
    if (dp_is_at_hook(frame)) {
        uint32_t next = worker->actions[frame->action].next;
        if (next)
            dp_apply(worker, frame, next);
        else if (frame->flags & DP_INGRESS)
            dp_accept(worker, frame);
        else
            dp_transmit(worker, frame, &worker->ports[frame->out_port]);
        return;
    }
    dp_leave_plugin(frame);
    struct dp_ipv4 *ip = dp_ipv4(frame);
    if (frame->length >= sizeof *ip && dp_unlikely(ip->version_length >> 4 == 4) &&
        frame->length >= dp_ipv4_size(ip))
        dp_ipv4_seal(ip);
    const char *fault = dp_reparse(frame);
    if (!fault && frame->flags & (DP_PARTIAL | DP_GSO))
        fault = dp_offload_check(frame, 0);
    if (fault)
        dp_drop(worker, frame, fault);
    else
        dp_apply(worker, frame, dp_look_up_onward(worker, frame));
}

static bool is_wrapped(const struct dp_frame *frame, size_t added) {
    struct dp_frame outer = *frame;
    return !dp_is_at_hook(frame) && !dp_is_at_ethertype(frame) && !dp_reparse(&outer) &&
           outer.transport == added &&
           (outer.protocol == DP_PROTOCOL_IPV6 || outer.protocol == DP_PROTOCOL_IPV4);
}

/* A plugin that has put a header in front is a tunnel's entry: the hop counts for the packet
 * inside, and errors go to that packet's sender. False if the frame is gone. */
static bool enter_tunnel(struct dp_worker *worker, struct dp_frame *frame, size_t added) {
    dp_pull(frame, added);
    const char *fault = dp_reparse(frame);
    if (fault)
        dp_drop(worker, frame, fault);
    if (fault || !dp_count_hop(worker, frame))
        return false;
    dp_push(frame, added);
    frame->outer += (uint16_t)added;
    return true;
}

void dp_go_on(struct dp_worker *worker, struct dp_frame *frame, size_t former_length) {
    size_t added = frame->length > former_length ? frame->length - former_length : 0;
    if (frame->length < former_length)
        frame->outer = 0;
    if (!added || !is_wrapped(frame, added))
        frame->grown += (uint16_t)added;
    else if (!enter_tunnel(worker, frame, added))
        return;
    if (dp_is_at_ethertype(frame))
        dp_accept(worker, frame);
    else
        dp_continue(worker, frame);
}

void dp_send_frame(struct dp_worker *worker, struct dp_frame *frame, uint16_t port) {
    if (port != frame->out_port)
        frame->flags &= ~DP_EGRESS;
    frame->owner = 0;
    dp_transmit(worker, frame, &worker->ports[port]);
}

static bool stays(struct dp_worker *worker, struct dp_frame *frame) {
    struct dp_frame packet = *frame;
    size_t owner = 0;
    if (dp_is_at_hook(frame) ? dp_parse_ip_frame(&packet) : dp_is_ip(frame)) {
        union dp_address source = dp_source(&packet), destination = dp_destination(&packet);
        const struct dp_ports *ports =
            packet.protocol == DP_PROTOCOL_TCP || packet.protocol == DP_PROTOCOL_UDP
                ? dp_transport(&packet, sizeof *ports)
                : NULL;
        owner = dp_home_of(worker, &source, &destination, ports ? *ports : (struct dp_ports){0});
    }
    if (owner != worker->index)
        dp_hand_over(worker, frame, owner);
    return owner == worker->index;
}

size_t dp_keep_own_flows(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    size_t kept = 0;
    for (size_t i = 0; i < count; i++)
        if (stays(worker, frames[i]))
            frames[kept++] = frames[i];
    return kept;
}

/* A record from before a tunnel's end is not of the packet that came out of it. */
DP_INLINE bool is_of(const struct dp_original *original, const struct dp_frame *packet) {
    return original->ethertype == packet->ethertype && original->protocol == packet->protocol;
}

DP_INLINE void remember(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_frame *packet) {
    struct dp_original *original = dp_original_of(&worker->pool, frame);
    if (dp_unlikely(frame->remembered) && is_of(original, packet))
        return;
    const void *transport = dp_transport(packet, sizeof original->transport);
    if (dp_is_ipv6(packet))
        memcpy(original->addresses, &dp_ipv6(packet)->source, 2 * sizeof(union dp_address));
    else
        memcpy(original->addresses, &dp_ipv4(packet)->source, 2 * sizeof(uint32_t));
    if ((original->has_transport = transport))
        memcpy(original->transport, transport, sizeof original->transport);
    original->ethertype = packet->ethertype;
    original->protocol = packet->protocol;
    frame->remembered = true;
}

void dp_remember_originals(struct dp_worker *worker, struct dp_frame **frames, size_t count) {
    for (size_t i = 0; i < count; i++) {
        struct dp_frame *frame = frames[i];
        if (dp_unlikely(dp_is_at_hook(frame))) {
            struct dp_frame packet = *frame;
            if (frame->flags & DP_INGRESS && dp_parse_ip_frame(&packet))
                remember(worker, frame, &packet);
        } else if (dp_likely(!frame->outer) && dp_likely(dp_is_ip(frame))) {
            remember(worker, frame, frame);
        }
    }
}

/* With a routing header the destination stays, because Segments Left may have moved with it. */
void dp_recall_original(struct dp_worker *worker, struct dp_frame *frame) {
    const struct dp_original *original = dp_original_of(&worker->pool, frame);
    if (!frame->remembered || !is_of(original, frame))
        return;
    void *transport =
        original->has_transport ? dp_transport(frame, sizeof original->transport) : NULL;
    struct dp_tcp *tcp =
        transport && frame->protocol == DP_PROTOCOL_TCP ? dp_transport(frame, sizeof *tcp) : NULL;
    uint16_t before =
        tcp ? dp_fold(dp_sum(tcp, sizeof original->transport, dp_pseudo_sum(frame))) : 0;
    if (dp_is_ipv6(frame)) {
        memcpy(&dp_ipv6(frame)->source, original->addresses,
               (frame->routing ? 1 : 2) * sizeof(union dp_address));
    } else {
        memcpy(&dp_ipv4(frame)->source, original->addresses, 2 * sizeof(uint32_t));
        dp_ipv4_seal(dp_ipv4(frame));
    }
    if (transport)
        memcpy(transport, original->transport, sizeof original->transport);
    uint16_t after =
        tcp ? dp_fold(dp_sum(tcp, sizeof original->transport, dp_pseudo_sum(frame))) : 0;
    if (after != before)
        tcp->checksum = (uint16_t)~dp_fold((uint16_t)~tcp->checksum + (uint16_t)~before + after);
}
