/* Where IP multicast enters and leaves the BIER domain. */
#include "bier/membership.h"
#include "bier/reliable/reliable.h"
#include "core/parse.h"
#include "core/workers.h"
#include "ip/ecn.h"

/* RFC 8279 section 3: one packet for each set that holds a receiver. */
static void encapsulate(struct dp_worker *worker, struct dp_frame *frame, const void *context) {
    const struct dp_bier_group *group = context;
    const struct dp_bier *bier = group->bier;
    uint8_t dscp = dp_traffic_class(frame) >> 2,
            protocol = dp_is_ipv6(frame) ? DP_BIER_IPV6 : DP_BIER_IPV4;
    if (group->sender) {
        struct dp_frame *copy = group->count ? dp_clone(worker, frame) : frame;
        if (copy)
            dp_sender_take(worker, group->reliable, group->sender, copy, dscp);
        if (!group->count)
            return;
    }
    if (!dp_has_room(worker, frame, dp_bier_size(bier))) {
        dp_drop(worker, frame, "no_headroom");
        return;
    }
    /* Without the ports, so that a stream keeps its order when some datagrams are fragments. */
    union dp_address source = dp_source(frame), destination = dp_destination(frame);
    uint32_t entropy = (uint32_t)dp_hash(&worker->tables->path_key, &source, &destination, 0);
    dp_push(frame, dp_bier_size(bier));
    dp_bier_describe(frame, bier, entropy, dscp, protocol);
    for (size_t i = 0; i < group->count; i++) {
        const struct dp_bier_receivers *receivers = &group->receivers[i];
        struct dp_frame *copy = i + 1 < group->count ? dp_clone(worker, frame) : frame;
        if (!copy)
            continue;
        struct dp_bier_header *header = (void *)copy->data;
        memcpy(header->bits, receivers->bits, bier->words * sizeof *header->bits);
        DP_TRACE(worker, copy, "BIER header added: set %u", receivers->set);
        dp_bier_replicate(worker, copy, bier, receivers->set, group->ttl);
    }
}

static size_t payload_mtu(const struct dp_worker *worker, const struct dp_bier_group *group) {
    size_t header = dp_bier_size(group->bier) + group->overhead;
    size_t mtu = group->mtu ? group->mtu : UINT16_MAX;
    if (group->reliable && group->most_payload + header < mtu)
        mtu = group->most_payload + header;
    for (size_t i = 0; i < group->core->count; i++) {
        size_t own = worker->ports[group->core->ports[i]].mtu;
        mtu = own < mtu ? own : mtu;
    }
    return mtu > header ? mtu - header : 0;
}

/* No error may answer IPv4 multicast, and Linux would not accept one. It sets DF on all that fits
 * its own link, so honouring that would lose every full-sized datagram. */
static void admit(struct dp_worker *worker, struct dp_frame *frame,
                  const struct dp_bier_group *group) {
    size_t mtu = payload_mtu(worker, group);
    if (dp_is_ipv4(frame) && frame->length > mtu) {
        struct dp_ipv4 *ip = dp_ipv4(frame);
        if (!ip->id && ip->fragment == htobe16(DP_DONT_FRAGMENT)) /* RFC 6864: it may have none */
            ip->id = htobe16(worker->ipv4_id++);
        ip->fragment &= htobe16((uint16_t)~DP_DONT_FRAGMENT);
        dp_ipv4_seal(ip);
    }
    dp_fit(worker, frame, mtu, encapsulate, group);
}

static void admit_for_members(struct dp_worker *worker, struct dp_frame *frame,
                              struct dp_bier_group group) {
    const struct dp_group_entry *channel =
        dp_group_entry_for(worker, &group.bier->membership->ingress, frame);
    if (!channel) {
        dp_drop(worker, frame, "bier_no_members");
        return;
    }
    group.receivers = channel->receivers;
    group.count = channel->count;
    group.sender = channel->sender;
    if (dp_count_hop(worker, frame))
        admit(worker, frame, &group);
}

static void ingress(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_bier_group *group) {
    if (frame->port != DP_NO_PORT && !group->from_port[frame->port])
        dp_drop(worker, frame,
                worker->ports[frame->port].external ? "domain_edge" : "bier_wrong_port");
    else if (group->reliable && worker->index)
        dp_hand_over(worker, frame, 0);
    else if (group->by_membership)
        admit_for_members(worker, frame, *group);
    else if (dp_count_hop(worker, frame))
        admit(worker, frame, group);
}
DP_BEHAVIOUR(dp_bier_ingress, ingress)

static void send_to_hosts(struct dp_worker *worker, struct dp_frame *frame,
                          const struct dp_bier *bier, uint16_t except) {
    uint32_t place = dp_is_ipv6(frame)
                         ? dp_lpm_ipv6(&bier->ipv6_groups, &dp_ipv6(frame)->destination)
                         : dp_lpm_ipv4(&bier->ipv4_groups, dp_ipv4(frame)->destination);
    const struct dp_port_list *list = &bier->egress[place];
    if (list->by_membership) {
        const struct dp_group_entry *channel =
            dp_group_entry_for(worker, &bier->membership->egress, frame);
        if (!channel) {
            dp_drop(worker, frame, "bier_no_members");
            return;
        }
        list = &channel->ports;
    }
    struct dp_port *previous = NULL;
    for (size_t i = 0; i < list->count; i++) {
        if (list->ports[i] == except)
            continue;
        struct dp_frame *copy = previous ? dp_clone(worker, frame) : NULL;
        if (copy)
            dp_send_to_group(worker, copy, previous);
        previous = &worker->ports[list->ports[i]];
    }
    if (previous)
        dp_send_to_group(worker, frame, previous);
    else
        dp_drop(worker, frame, "bier_no_egress");
}

void dp_bier_hand_over(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier,
                       unsigned protocol) {
    /* Only a packet that entered the domain here has had its hop counted. Its sender's link has
     * seen it already. */
    uint16_t except = frame->flags & DP_HOP_COUNTED ? frame->port : DP_NO_PORT;
    frame->flags |= DP_UNWRAPPED;
    const char *fault = dp_reparse(frame);
    if (!fault && protocol && dp_is_ipv6(frame) != (protocol == DP_BIER_IPV6))
        fault = "bad_ip_version";
    if (fault) {
        dp_drop(worker, frame, fault);
        return;
    }
    DP_TRACE(worker, frame, "our bit: BIER header removed");
    union dp_address destination = dp_destination(frame);
    if (!dp_is_multicast(&destination))
        dp_route(worker, frame);
    else if (bier->sink)
        dp_apply(worker, frame, bier->sink);
    else if (dp_count_hop(worker, frame))
        send_to_hosts(worker, frame, bier, except);
}

void dp_bier_egress(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier) {
    unsigned protocol = dp_bier_protocol((void *)frame->data);
    const bool is_ip = protocol == DP_BIER_IPV4 || protocol == DP_BIER_IPV6;
    const size_t size = dp_bier_size(bier);
    if (is_ip && bier->membership &&
        dp_is_for_routers(frame->data + size, frame->length - size, protocol == DP_BIER_IPV6)) {
        dp_apply(worker, frame, worker->tables->group_messages);
    } else if (is_ip) {
        dp_pull(frame, size);
        dp_bier_hand_over(worker, frame, bier, protocol);
    } else if (protocol == DP_BIER_SHIM && bier->reliable) {
        dp_apply(worker, frame, bier->reliable);
    } else {
        dp_drop(worker, frame, "bier_unknown_payload");
    }
}
