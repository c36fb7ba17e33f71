#include "core/behaviour.h"
#include "core/workers.h"

/* Seconds; RFC 4861 section 10. */
enum { RETRANSMIT = 1, FIRST_PROBE = 5, REACHABLE = 30, FORGET = 300 };
enum { WATCHED_FIRST_PROBE = 1, WATCHED_REACHABLE = 5 };
/* The router goes on asking while it may be losing the answers itself. */
enum { MAX_PROBES = 3, MAX_PROBES_UNDER_LOSS = 10 };
enum { MAX_WAITING = 256, EVICTION_CANDIDATES = 16 };

static void expire(struct dp_worker *worker, struct dp_timer *timer);

static struct dp_neighbour **chain_of(struct dp_worker *worker, const struct dp_port *port,
                                      const union dp_address *address) {
    uint64_t hash =
        dp_mix(address->words[0] ^ DP_GOLDEN ^ port->index, address->words[1] ^ 0xc2b2ae3d27d4eb4f);
    return &worker->neighbours->chains[dp_choose(hash * DP_GOLDEN, DP_MAX_NEIGHBOURS)];
}

struct dp_neighbour *dp_neighbour_find(struct dp_worker *worker, const struct dp_port *port,
                                       const union dp_address *address) {
    struct dp_neighbour *neighbour = *chain_of(worker, port, address);
    while (neighbour && !(neighbour->port == port && dp_same(&neighbour->address, address)))
        neighbour = neighbour->next;
    return neighbour;
}

static void set_state(struct dp_worker *worker, struct dp_neighbour *neighbour, uint8_t state) {
    neighbour->state = state;
    if (worker->accelerator)
        worker->accelerator->on_neighbour(worker, neighbour);
}

static void enter(struct dp_worker *worker, struct dp_neighbour *neighbour, uint8_t state,
                  uint64_t seconds) {
    set_state(worker, neighbour, state);
    dp_timer_set(&worker->timers, &neighbour->timer, worker->now + seconds * DP_SECOND);
}

static void forget(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    dp_timer_stop(&worker->timers, &neighbour->timer);
    set_state(worker, neighbour, neighbour->pinned ? DP_NEIGHBOUR_UNKNOWN : DP_NEIGHBOUR_FREE);
    if (neighbour->pinned)
        return;
    struct dp_neighbour **link = chain_of(worker, neighbour->port, &neighbour->address);
    while (*link != neighbour)
        link = &(*link)->next;
    *link = neighbour->next;
    neighbour->next = worker->neighbours->free;
    worker->neighbours->free = neighbour;
}

/* There is always one to evict: next hops take at most half of the table, and frames wait for far
 * fewer than the rest. One that is in use costs only a new solicitation, but idle ones go first. */
static void evict(struct dp_worker *worker) {
    struct dp_neighbours *table = worker->neighbours;
    struct dp_neighbour *victim = NULL;
    for (int seen = 0; seen < EVICTION_CANDIDATES && (!victim || dp_neighbour_is_ready(victim));) {
        struct dp_neighbour *neighbour = &table->entries[table->hand++ % DP_MAX_NEIGHBOURS];
        if (!neighbour->pinned && !neighbour->waiting.count) {
            victim = neighbour;
            seen++;
        }
    }
    forget(worker, victim);
}

static struct dp_neighbour *find_or_add(struct dp_worker *worker, struct dp_port *port,
                                        const union dp_address *address) {
    struct dp_neighbours *table = worker->neighbours;
    struct dp_neighbour *neighbour = dp_neighbour_find(worker, port, address);
    if (dp_likely(neighbour))
        return neighbour;
    if (table->used == DP_MAX_NEIGHBOURS && !table->free)
        evict(worker);
    if ((neighbour = table->free))
        table->free = neighbour->next;
    else
        neighbour = &table->entries[table->used++];
    struct dp_neighbour **chain = chain_of(worker, port, address);
    *neighbour = (struct dp_neighbour){
        .port = port, .address = *address, .next = *chain, .timer.fire = expire};
    memcpy(neighbour->header.source, port->mac, sizeof port->mac);
    /* Goes again unless something comes of it. */
    enter(worker, neighbour, DP_NEIGHBOUR_UNKNOWN, 0);
    return *chain = neighbour;
}

static void ask(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    if (!neighbour->probes++)
        neighbour->losses = (uint32_t)dp_input_losses(worker);
    enter(worker, neighbour, neighbour->state, RETRANSMIT);
    if (worker->replaying && neighbour->probes > 1)
        return;
    (dp_is_mapped(&neighbour->address) ? dp_arp_ask : dp_discovery_ask)(worker, neighbour);
}

static struct dp_list take_waiting(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    struct dp_list waiting = neighbour->waiting, walk = waiting;
    neighbour->waiting = (struct dp_list){0};
    for (struct dp_frame *frame; (frame = dp_list_take(&walk));)
        worker->neighbours->waiting[dp_is_large(&worker->pool, frame)]--;
    return waiting;
}

static void send_waiting(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    struct dp_list waiting = take_waiting(worker, neighbour);
    for (struct dp_frame *frame; (frame = dp_list_take(&waiting));)
        dp_send(worker, frame, neighbour);
}

static void give_up(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    struct dp_list waiting = take_waiting(worker, neighbour);
    forget(worker, neighbour);
    for (struct dp_frame *frame; (frame = dp_list_take(&waiting));) {
        if (frame->owner)
            dp_give_back(worker, frame, "neighbour_unreachable");
        else
            dp_reject(worker, frame, DP_HOST_UNREACHABLE, 0, "neighbour_unreachable");
    }
}

static void expire(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_neighbour *neighbour = DP_CONTAINER(timer, struct dp_neighbour, timer);
    bool asking =
        neighbour->state == DP_NEIGHBOUR_INCOMPLETE || neighbour->state == DP_NEIGHBOUR_PROBE;
    bool lossy = neighbour->losses != (uint32_t)dp_input_losses(worker);
    uint8_t most_probes = lossy ? MAX_PROBES_UNDER_LOSS : MAX_PROBES;
    if (neighbour->state == DP_NEIGHBOUR_STATIC && neighbour->pinned)
        send_waiting(worker, neighbour);
    else if (neighbour->state == DP_NEIGHBOUR_REACHABLE)
        enter(worker, neighbour, DP_NEIGHBOUR_STALE, FORGET);
    else if (asking && neighbour->probes < most_probes)
        ask(worker, neighbour);
    else {
        neighbour->failed |= asking && !worker->replaying;
        give_up(worker, neighbour);
    }
}

/* A scan of a subnet may hold an eighth of the pool; next hops get as much again. */
static bool may_wait(const struct dp_worker *worker, const struct dp_neighbour *neighbour,
                     bool large) {
    size_t pool = large ? worker->pool.large_count : worker->pool.small_count;
    return neighbour->waiting.count < MAX_WAITING &&
           worker->neighbours->waiting[large] < pool / (neighbour->pinned ? 4 : 8);
}

bool dp_neighbour_hold(struct dp_worker *worker, struct dp_neighbour *neighbour,
                       struct dp_frame *frame) {
    if (neighbour->state == DP_NEIGHBOUR_STALE) {
        neighbour->probes = 0;
        if (worker->replaying)
            enter(worker, neighbour, DP_NEIGHBOUR_REACHABLE, REACHABLE);
        else
            enter(worker, neighbour, DP_NEIGHBOUR_PROBE,
                  neighbour->watched ? WATCHED_FIRST_PROBE : FIRST_PROBE);
        return false;
    }
    if (neighbour->state == DP_NEIGHBOUR_UNKNOWN)
        dp_neighbour_seek(worker, neighbour);
    bool large = dp_is_large(&worker->pool, frame);
    if (!may_wait(worker, neighbour, large)) {
        dp_give_back(worker, frame, "neighbour_queue_full");
        return true;
    }
    DP_TRACE(worker, frame, "waits for the MAC address of %s on %s",
             DP_ADDRESS_TEXT(&neighbour->address), neighbour->port->name);
    dp_list_add(&neighbour->waiting, frame);
    worker->neighbours->waiting[large]++;
    return true;
}

void dp_neighbour_retry(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    if (neighbour->state != DP_NEIGHBOUR_UNKNOWN && neighbour->state != DP_NEIGHBOUR_STALE)
        return;
    neighbour->probes = 0;
    enter(worker, neighbour,
          dp_neighbour_is_known(neighbour) ? DP_NEIGHBOUR_PROBE : DP_NEIGHBOUR_INCOMPLETE, 0);
}

void dp_neighbour_seek(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    set_state(worker, neighbour, DP_NEIGHBOUR_INCOMPLETE);
    neighbour->probes = 0;
    ask(worker, neighbour);
}

void dp_neighbour_doubt(struct dp_worker *worker, struct dp_neighbour *neighbour) {
    if (neighbour->state != DP_NEIGHBOUR_STATIC)
        give_up(worker, neighbour);
}

void dp_send_to_address(struct dp_worker *worker, struct dp_frame *frame, struct dp_port *port,
                        const union dp_address *address) {
    dp_send(worker, frame, find_or_add(worker, port, address));
}

/* RFC 4861 sections 7.2.3 and 7.2.5. */
static void learn(struct dp_worker *worker, struct dp_port *port, const union dp_address *address,
                  const uint8_t *mac, unsigned evidence) {
    bool creates = evidence & DP_CREATES && mac && dp_is_on_link(port, address);
    struct dp_neighbour *neighbour =
        creates ? find_or_add(worker, port, address) : dp_neighbour_find(worker, port, address);
    if (!neighbour || neighbour->state == DP_NEIGHBOUR_STATIC)
        return;
    bool known = dp_neighbour_is_known(neighbour);
    bool differs = mac && (!known || memcmp(neighbour->header.destination, mac, sizeof port->mac));
    if (!known && !mac)
        return;
    if (known && differs && !(evidence & DP_OVERRIDES)) {
        if (neighbour->state == DP_NEIGHBOUR_REACHABLE)
            enter(worker, neighbour, DP_NEIGHBOUR_STALE, FORGET);
        return;
    }
    if (differs)
        memcpy(neighbour->header.destination, mac, sizeof port->mac);
    if (evidence & DP_CONFIRMS) {
        neighbour->failed = false;
        enter(worker, neighbour, DP_NEIGHBOUR_REACHABLE,
              neighbour->watched ? WATCHED_REACHABLE : REACHABLE);
    } else if (differs) {
        enter(worker, neighbour, DP_NEIGHBOUR_STALE, FORGET);
    }
    send_waiting(worker, neighbour);
}

struct neighbour_update {
    union dp_address address;
    uint16_t port;
    uint8_t mac[6];
    bool has_mac;
    unsigned evidence;
};

static void apply_update(struct dp_worker *worker, const void *news) {
    const struct neighbour_update *update = news;
    learn(worker, &worker->ports[update->port], &update->address,
          update->has_mac ? update->mac : NULL, update->evidence);
}

/* Each worker has a cache and asks for itself, but the answer may reach any of them. */
void dp_neighbour_learn(struct dp_worker *worker, struct dp_port *port,
                        const union dp_address *address, const uint8_t *mac, unsigned evidence) {
    struct neighbour_update update = {*address, port->index, {0}, mac, evidence};
    if (mac)
        memcpy(update.mac, mac, sizeof update.mac);
    dp_tell_others(worker, apply_update, &update, sizeof update);
    apply_update(worker, &update);
}

void dp_neighbour_hear(struct dp_worker *worker, uint16_t port, const char address[16],
                       const char mac[6], bool confirmed) {
    union dp_address own;
    memcpy(&own, address, sizeof own);
    learn(worker, &worker->ports[port], &own, (const uint8_t *)mac,
          DP_CREATES | DP_OVERRIDES | (confirmed ? DP_CONFIRMS : 0));
}

void dp_neighbour_recheck(struct dp_worker *worker, uint16_t port, const char address[16]) {
    union dp_address own;
    memcpy(&own, address, sizeof own);
    struct dp_neighbour *neighbour = dp_neighbour_find(worker, &worker->ports[port], &own);
    if (neighbour && dp_neighbour_is_known(neighbour) && neighbour->state != DP_NEIGHBOUR_STATIC) {
        dp_neighbour_seek(worker, neighbour);
        set_state(worker, neighbour, DP_NEIGHBOUR_PROBE);
    }
}

void dp_neighbours_doubt(struct dp_worker *worker, uint16_t port) {
    struct dp_neighbours *table = worker->neighbours;
    for (struct dp_neighbour *at = table->entries; at < table->entries + table->used; at++)
        if (at->port == &worker->ports[port] && dp_neighbour_is_known(at))
            dp_neighbour_doubt(worker, at);
}

void dp_next_hop_set(struct dp_worker *worker, uint32_t id, uint16_t port, const char address[16],
                     const char *mac) {
    struct dp_neighbour *neighbour =
        find_or_add(worker, &worker->ports[port], (const void *)address);
    neighbour->pinned = true;
    worker->next_hops[id] = neighbour;
    if (mac || neighbour->state == DP_NEIGHBOUR_UNKNOWN)
        dp_timer_stop(&worker->timers, &neighbour->timer);
    if (mac) {
        memcpy(neighbour->header.destination, mac, sizeof neighbour->header.destination);
        neighbour->failed = false;
        set_state(worker, neighbour, DP_NEIGHBOUR_STATIC);
        if (neighbour->waiting.count)
            enter(worker, neighbour, DP_NEIGHBOUR_STATIC, 0);
    } else if (neighbour->state == DP_NEIGHBOUR_STATIC && neighbour->port->shared) {
        give_up(worker, neighbour); /* as Linux does */
    } else if (neighbour->state == DP_NEIGHBOUR_STATIC) {
        enter(worker, neighbour, DP_NEIGHBOUR_STALE, neighbour->waiting.count ? 0 : FORGET);
    }
}

void dp_next_hop_clear(struct dp_worker *worker, uint32_t id) {
    struct dp_neighbour *neighbour = worker->next_hops[id];
    worker->next_hops[id] = NULL;
    neighbour->pinned = neighbour->watched = false;
    if (!neighbour->timer.place)
        forget(worker, neighbour);
}

void dp_neighbours_forget(struct dp_worker *worker, const struct dp_port *port) {
    struct dp_neighbours *table = worker->neighbours;
    for (struct dp_neighbour *at = table->entries; at < table->entries + table->used; at++) {
        if (at->port != port || at->state == DP_NEIGHBOUR_FREE)
            continue;
        struct dp_list waiting = take_waiting(worker, at);
        for (struct dp_frame *frame; (frame = dp_list_take(&waiting));)
            dp_drop(worker, frame, "port_down");
        forget(worker, at);
    }
}

size_t dp_list_neighbours(const struct dp_worker *worker, size_t first, size_t count,
                          struct dp_neighbour_report *reports) {
    struct dp_neighbour_report *next = reports;
    for (size_t i = first; i < first + count && i < worker->neighbours->used; i++) {
        const struct dp_neighbour *one = &worker->neighbours->entries[i];
        if (one->state == DP_NEIGHBOUR_FREE)
            continue;
        *next = (struct dp_neighbour_report){.port = one->port->index,
                                             .state = one->state,
                                             .failed = one->failed,
                                             .waiting = one->waiting.count};
        memcpy(next->address, &one->address, sizeof next->address);
        memcpy(next++->mac, one->header.destination, sizeof reports->mac);
    }
    return (size_t)(next - reports);
}

bool dp_next_hop_has_failed(const struct dp_worker *worker, uint32_t id) {
    return worker->next_hops[id] && worker->next_hops[id]->failed;
}

size_t dp_neighbours_held(const struct dp_worker *worker) {
    return worker->neighbours->waiting[0] + worker->neighbours->waiting[1];
}
