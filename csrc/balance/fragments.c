#include "balance/fragments.h"

#include <stdlib.h>

enum { SETS = 1024, WAYS = 4, MAX_HELD = 1024, MAX_HELD_EACH = 64, SECONDS = 2 };

struct datagram {
    uint64_t key, expires;
    struct dp_list early;
    struct dp_ports ports;
    bool has_ports;
};

struct dp_fragments {
    struct datagram datagrams[SETS * WAYS];
    size_t held, hand;
    struct dp_timer timer;
};

struct dp_fragments *dp_fragments_new(void) { return calloc(1, sizeof(struct dp_fragments)); }
void dp_fragments_free(struct dp_fragments *fragments) { free(fragments); }

size_t dp_fragments_held(const struct dp_fragments *fragments) { return fragments->held; }

static void give_up(struct dp_worker *worker, struct dp_fragments *fragments,
                    struct datagram *datagram, const char *reason) {
    fragments->held -= datagram->early.count;
    for (struct dp_frame *frame; (frame = dp_list_take(&datagram->early));)
        dp_drop(worker, frame, reason);
}

static void expire(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_fragments *fragments = DP_CONTAINER(timer, struct dp_fragments, timer);
    for (size_t i = 0; i < SETS * WAYS; i++)
        if (fragments->datagrams[i].expires <= worker->now)
            give_up(worker, fragments, &fragments->datagrams[i], "no_first_fragment");
    if (fragments->held)
        dp_timer_set(&worker->timers, timer, worker->now + DP_SECOND);
}

static uint64_t identity(const struct dp_frame *packet) {
    if (dp_is_ipv4(packet))
        return (uint64_t)packet->protocol << 32 | dp_ipv4(packet)->id;
    /* Back from the last extension header. Each starts with the link to the next. */
    size_t link = dp_link_to(packet, packet->transport);
    while (packet->data[dp_link_to(packet, link)] != DP_PROTOCOL_FRAGMENT)
        link = dp_link_to(packet, link);
    return ((const struct dp_fragment *)(packet->data + link))->id;
}

/* A new datagram takes the place of the oldest in its set. But those that lack their first fragment
 * push out only each other once they have half of the set. */
static struct datagram *find(struct dp_worker *worker, struct dp_fragments *fragments,
                             uint64_t key) {
    struct datagram *set = fragments->datagrams + dp_choose(key, SETS) * WAYS, *oldest = set;
    struct datagram *oldest_orphan = NULL;
    size_t orphans = 0;
    for (struct datagram *datagram = set; datagram < set + WAYS; datagram++) {
        bool live = datagram->expires > worker->now;
        if (datagram->key == key && live)
            return datagram;
        oldest = datagram->expires < oldest->expires ? datagram : oldest;
        if (live && !datagram->has_ports &&
            (!orphans++ || datagram->expires < oldest_orphan->expires))
            oldest_orphan = datagram;
    }
    if (oldest->expires > worker->now && orphans >= WAYS / 2)
        oldest = oldest_orphan;
    give_up(worker, fragments, oldest, "no_first_fragment");
    *oldest = (struct datagram){.key = key, .expires = worker->now + SECONDS * DP_SECOND};
    return oldest;
}

/* A first fragment is seldom far behind, so a newcomer has better chances than those that wait. */
static void make_room(struct dp_worker *worker, struct dp_fragments *fragments) {
    while (fragments->held == MAX_HELD)
        give_up(worker, fragments, &fragments->datagrams[fragments->hand++ % (SETS * WAYS)],
                "fragment_queue_full");
}

static void hold(struct dp_worker *worker, struct dp_fragments *fragments,
                 struct datagram *datagram, struct dp_frame *frame) {
    if (datagram->early.count == MAX_HELD_EACH ||
        (dp_is_large(&worker->pool, frame) &&
         worker->pool.large.count < worker->pool.large_count / 2)) {
        dp_drop(worker, frame, "fragment_queue_full");
        return;
    }
    make_room(worker, fragments);
    DP_TRACE(worker, frame, "waits for the first fragment");
    dp_list_add(&datagram->early, frame);
    fragments->held++;
    fragments->timer.fire = expire;
    if (!fragments->timer.place)
        dp_timer_set(&worker->timers, &fragments->timer, datagram->expires);
}

bool dp_fragment_ports(struct dp_worker *worker, struct dp_fragments *fragments,
                       struct dp_frame *frame, const struct dp_frame *packet,
                       const union dp_address *vip, struct dp_ports *ports) {
    const struct dp_ports *own = dp_transport(packet, sizeof *own);
    if (!own && !(packet->flags & DP_LATE_FRAGMENT)) {
        dp_drop(worker, frame, "truncated");
        return false;
    }
    union dp_address source = dp_source(packet);
    struct datagram *datagram = find(
        worker, fragments, dp_hash(&worker->tables->state_key, &source, vip, identity(packet)));
    if (own) {
        datagram->ports = *own;
        datagram->has_ports = true;
        fragments->held -= datagram->early.count;
        for (struct dp_frame *early; (early = dp_list_take(&datagram->early));)
            dp_route(worker, early);
    } else if (!datagram->has_ports) {
        hold(worker, fragments, datagram, frame);
        return false;
    }
    *ports = datagram->ports;
    return true;
}
