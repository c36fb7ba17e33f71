#include "ip/presence.h"
#include "core/behaviour.h"

/* RFC 4861 section 7.2.6 allows three advertisements, a second apart. Long lists go out at
 * FRAMES_AT_ONCE a millisecond. */
enum { ROUNDS = 3, FRAMES_AT_ONCE = 16 };

static uint32_t action_for(const struct dp_worker *worker, const struct dp_port *port,
                           const union dp_address *address) {
    const struct dp_fib *fib = &worker->tables->fibs[port->table];
    return dp_is_mapped(address) ? dp_lpm_ipv4(&fib->ipv4, address->quads[3])
                                 : dp_lpm_ipv6(&fib->ipv6, address);
}

bool dp_is_anycast(const struct dp_worker *worker, const struct dp_port *port,
                   const union dp_address *address) {
    return worker->actions[action_for(worker, port, address)].flags & DP_ANYCAST;
}

bool dp_answers_for(const struct dp_worker *worker, const struct dp_port *port,
                    const union dp_address *address) {
    if (dp_port_has(port, address))
        return !port->shared;
    uint8_t flags = worker->actions[action_for(worker, port, address)].flags;
    bool hidden = port->external && !dp_is_mapped(address) &&
                  dp_lpm_ipv6(&worker->tables->internal, address) == 1;
    return flags & DP_ANSWERS && dp_is_on_link(port, address) && !hidden;
}

/* Nobody has asked for these frames, so they have a counter of their own. A port's `sent` stays
 * what its traffic has caused. */
static void send_apart(struct dp_worker *worker, struct dp_presence_state *state,
                       void (*send)(struct dp_worker *, struct dp_presence_state *)) {
    struct dp_port *port = state->port;
    dp_run(worker);
    uint64_t frames = port->sent, bytes = port->sent_bytes;
    send(worker, state);
    dp_run(worker);
    worker->announced += port->sent - frames;
    worker->consumed += port->sent - frames;
    port->sent = frames;
    port->sent_bytes = bytes;
}

static void report_some(struct dp_worker *worker, struct dp_presence_state *state) {
    const struct dp_addresses *own = &state->port->announced;
    const union dp_address *groups = (const void *)own->groups;
    for (int i = 0; i < FRAMES_AT_ONCE && state->next_group < own->group_count; i++)
        state->next_group += (uint32_t)dp_mld_report(
            worker, state->port, groups + state->next_group, own->group_count - state->next_group);
    if (state->next_group < own->group_count)
        dp_timer_set(&worker->timers, &state->reporting, worker->now + DP_MILLISECOND);
}

static void report(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_presence_state *state = DP_CONTAINER(timer, struct dp_presence_state, reporting);
    if (state->port->up)
        send_apart(worker, state, report_some);
    if (!timer->place)
        state->next_group = 0;
}

void dp_report_groups(struct dp_worker *worker, struct dp_port *port, uint64_t most_delay) {
    struct dp_presence_state *state = &worker->presence[port->index];
    uint64_t random = worker->now ^ worker->tables->path_key.words[0];
    uint64_t due = worker->now + (uint64_t)(dp_chance(&random) * (double)most_delay);
    state->port = port;
    state->reporting.fire = report;
    if (!state->reporting.place || worker->now + most_delay < state->reporting.deadline)
        dp_timer_set(&worker->timers, &state->reporting, due);
}

static void announce_some(struct dp_worker *worker, struct dp_presence_state *state) {
    struct dp_port *port = state->port;
    const struct dp_addresses *own = &port->announced;
    /* At the start that address is made from the MAC, so nobody has it with another. */
    if (!state->next_address && state->mac_changed && !port->shared)
        dp_discovery_announce(worker, port, dp_link_local_of(port));
    for (int i = 0; i < FRAMES_AT_ONCE && state->next_address < own->count; i++) {
        const union dp_address *address =
            (const union dp_address *)own->unicast + state->next_address++;
        if (dp_answers_for(worker, port, address))
            (dp_is_mapped(address) ? dp_arp_announce : dp_discovery_announce)(worker, port,
                                                                              address);
    }
    bool more = state->next_address < own->count;
    if (!more) {
        state->next_address = 0;
        state->rounds--;
    }
    if (state->rounds)
        dp_timer_set(&worker->timers, &state->announcing,
                     worker->now + (more ? DP_MILLISECOND : DP_SECOND));
}

static void announce(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_presence_state *state = DP_CONTAINER(timer, struct dp_presence_state, announcing);
    if (!state->port->up)
        return;
    if (!state->next_address)
        dp_report_groups(worker, state->port, 0);
    send_apart(worker, state, announce_some);
}

void dp_announce(struct dp_worker *worker, struct dp_port *port) {
    struct dp_presence_state *state = &worker->presence[port->index];
    state->port = port;
    state->rounds = ROUNDS;
    state->next_address = state->next_group = 0;
    state->announcing.fire = announce;
    dp_timer_set(&worker->timers, &state->announcing, worker->now);
}

void dp_port_set_mac(struct dp_worker *worker, struct dp_port *port, const char mac[6]) {
    memcpy(port->mac, mac, sizeof port->mac);
    worker->presence[port->index].mac_changed = true;
    struct dp_neighbours *table = worker->neighbours;
    for (struct dp_neighbour *at = table->entries; at < table->entries + table->used; at++)
        if (at->port == port)
            memcpy(at->header.source, mac, sizeof at->header.source);
}
