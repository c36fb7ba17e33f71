#include "bier/membership.h"
#include "core/parse.h"

/* A port's budget for reports is 128 KiB, and is renewed in a second. */
enum { NANOSECONDS_A_BYTE = 7629, LEAST_COST = 128 };

static struct dp_group_entry *const *find(const struct dp_worker *worker,
                                          const struct dp_group_table *table, const void *group,
                                          const void *source) {
    uint64_t hash = dp_hash(&worker->tables->state_key, source, group, 0);
    struct dp_group_entry *const *link = &table->chains[dp_choose(hash, DP_GROUP_CHAINS)];
    while (*link && !(dp_same((const void *)(*link)->group, group) &&
                      dp_same((const void *)(*link)->source, source)))
        link = &(*link)->next;
    return link;
}

void dp_group_entry_put(const struct dp_worker *worker, struct dp_group_table *table,
                        struct dp_group_entry *channel) {
    struct dp_group_entry **link =
        (struct dp_group_entry **)find(worker, table, channel->group, channel->source);
    channel->next = *link ? (*link)->next : NULL;
    *link = channel;
}

void dp_group_entry_remove(const struct dp_worker *worker, struct dp_group_table *table,
                           const struct dp_group_entry *channel) {
    *(struct dp_group_entry **)find(worker, table, channel->group, channel->source) = channel->next;
}

const struct dp_group_entry *dp_group_entry_for(const struct dp_worker *worker,
                                                const struct dp_group_table *table,
                                                const struct dp_frame *frame) {
    const union dp_address group = dp_destination(frame), source = dp_source(frame), any = {0};
    const struct dp_group_entry *channel = *find(worker, table, &group, &source);
    return channel ? channel : *find(worker, table, &group, &any);
}

static void call(struct dp_worker *worker, struct dp_timer *timer) {
    DP_CONTAINER(timer, struct dp_membership, timer)->has_news = worker->calling = true;
}

void dp_membership_wake(struct dp_worker *worker, struct dp_membership *membership, uint64_t when) {
    membership->has_news = membership->inbox.used;
    worker->calling |= membership->has_news;
    membership->timer.fire = call;
    if (when && !worker->replaying)
        dp_timer_set(&worker->timers, &membership->timer, when);
    else
        dp_timer_stop(&worker->timers, &membership->timer);
}

static bool is_sound(const struct dp_frame *frame) {
    size_t size = frame->length - frame->transport;
    return dp_is_about_groups(frame) && size >= sizeof(struct dp_icmp) &&
           !(frame->flags & DP_FRAGMENT) &&
           (dp_is_ipv6(frame) ? dp_ipv6(frame)->hop_limit : dp_ipv4(frame)->ttl) == 1 &&
           !dp_checksum(frame->data + frame->transport, size,
                        dp_is_ipv6(frame) ? dp_pseudo_sum(frame) : 0);
}

static bool is_within_budget(const struct dp_worker *worker, uint64_t *due, size_t size) {
    uint64_t next = (*due > worker->now ? *due : worker->now) +
                    (size > LEAST_COST ? size : LEAST_COST) * NANOSECONDS_A_BYTE;
    if (next > worker->now + DP_SECOND)
        return false;
    *due = next;
    return true;
}

static void post(struct dp_worker *worker, struct dp_membership *membership, struct dp_frame *frame,
                 struct dp_letter letter) {
    DP_TRACE(worker, frame, "a message about groups");
    dp_inbox_put(worker, &membership->inbox, frame, 0, letter);
    membership->has_news = worker->calling = true;
}

static void take_from_router(struct dp_worker *worker, struct dp_frame *frame,
                             const struct dp_bier *bier) {
    uint16_t sender = be16toh(((const struct dp_bier_header *)frame->data)->bfir_id);
    dp_pull(frame, dp_bier_size(bier));
    if (dp_reparse(frame) || !is_sound(frame))
        dp_drop(worker, frame, "bad_group_message");
    else
        post(worker, bier->membership, frame,
             (struct dp_letter){.sender = sender, .by_bier = true});
}

static void take(struct dp_worker *worker, struct dp_frame *frame, const struct dp_bier *bier) {
    struct dp_membership *membership = bier->membership;
    if (!dp_is_ip(frame)) {
        take_from_router(worker, frame, bier);
        return;
    }
    const union dp_address destination = dp_destination(frame);
    if (!membership->heard[frame->port] || !dp_is_multicast(&destination)) {
        dp_route(worker, frame);
    } else if (!is_sound(frame)) {
        dp_drop(worker, frame, "bad_group_message");
    } else if (!is_within_budget(worker, &membership->reports_due[frame->port], frame->length)) {
        dp_drop(worker, frame, "too_many_reports");
    } else {
        /* The router is a listener too. */
        bool is_mld_query =
            dp_is_ipv6(frame) && frame->data[frame->transport] == DP_ICMPV6_MLD_QUERY;
        struct dp_frame *copy = is_mld_query ? dp_clone(worker, frame) : NULL;
        if (copy)
            dp_route(worker, copy);
        post(worker, membership, frame, (struct dp_letter){.sender = frame->port});
    }
}
DP_BEHAVIOUR(dp_membership_receive, take)

static struct dp_frame *make(struct dp_worker *worker, const char *packet, size_t size) {
    struct dp_frame *frame = dp_make_ours(worker, NULL, size);
    if (frame) {
        memcpy(frame->data, packet, size);
        dp_reparse(frame);
    }
    return frame;
}

void dp_send_on_link(struct dp_worker *worker, struct dp_port *port, const char *packet,
                     size_t size) {
    struct dp_frame *frame = port->up ? make(worker, packet, size) : NULL;
    if (frame)
        dp_send_to_group(worker, frame, port);
    dp_run(worker);
}

void dp_bier_send(struct dp_worker *worker, const struct dp_bier *bier,
                  const struct dp_bier_receivers *to, uint8_t ttl, const char *packet,
                  size_t size) {
    enum { NETWORK_CONTROL = 48 };
    struct dp_frame *frame = make(worker, packet, size);
    if (!frame)
        return;
    uint8_t protocol = dp_is_ipv6(frame) ? DP_BIER_IPV6 : DP_BIER_IPV4;
    struct dp_bier_header *header = dp_push(frame, dp_bier_size(bier));
    dp_bier_describe(frame, bier, bier->id, NETWORK_CONTROL, protocol);
    memcpy(header->bits, to->bits, bier->words * sizeof *header->bits);
    dp_bier_replicate(worker, frame, bier, to->set, ttl);
    dp_run(worker);
}
