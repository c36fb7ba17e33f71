#include "balance/saving.h"
#include "balance/connection.h"
#include "balance/service.h"

_Static_assert(sizeof(struct dp_saved_flow) == 16 && sizeof(struct dp_saved_connection) == 32,
               "state files have these");

/* A client that has sent its FIN may still be receiving, and then keeps acknowledging. */
enum { QUIET_SECONDS = 5 };

/* Moves on by a slice, and returns its first bucket. */
static uint32_t advance(const struct dp_flows *flows, uint32_t *next) {
    uint32_t first = *next, end = first + DP_SAVED_AT_ONCE / DP_FLOW_WAYS;
    *next = end < flows->bucket_count && flows->count ? end : flows->bucket_count;
    return flows->count ? first : *next;
}

size_t dp_flows_open(const struct dp_worker *worker, const struct dp_flows *flows, uint32_t *next,
                     const bool *wanted, uint32_t *found) {
    const uint16_t now = dp_flow_clock(worker);
    size_t count = 0;
    for (uint32_t bucket = advance(flows, next); bucket < *next; bucket++) {
        for (size_t way = 0; way < DP_FLOW_WAYS; way++) {
            const struct dp_flow *flow = &flows->buckets[bucket].flows[way];
            uint16_t early =
                flow->state == DP_FLOW_CLOSING ? DP_CLOSING_TIMEOUT - QUIET_SECONDS : 0;
            if (flows->buckets[bucket].tags[way] && wanted[flow->server] &&
                !dp_flow_expired(flow, now + early))
                found[count++] =
                    (uint32_t)flows->marks[dp_flow_index(flows, flow)] << 16 | flow->server;
        }
    }
    return count;
}

size_t dp_flows_save(const struct dp_worker *worker, const struct dp_flows *flows, uint32_t *next,
                     struct dp_saved_flow *saved, void *more) {
    const struct dp_agents *agents = flows->owner;
    struct dp_saved_connection *connections = more;
    const uint16_t now = dp_flow_clock(worker);
    size_t count = 0;
    for (uint32_t bucket = advance(flows, next); bucket < *next; bucket++) {
        for (size_t way = 0; way < DP_FLOW_WAYS; way++) {
            const struct dp_flow *flow = &flows->buckets[bucket].flows[way];
            uint32_t tag = flows->buckets[bucket].tags[way];
            if (!tag || dp_flow_expired(flow, now))
                continue;
            saved[count] = (struct dp_saved_flow){bucket, tag, flow->server,
                                                  (uint16_t)(flow->expires - now), flow->state};
            if (flows->marks) {
                ((uint16_t *)more)[count] = flows->marks[dp_flow_index(flows, flow)];
            } else {
                const struct dp_connection *own = &agents->connections[dp_flow_index(flows, flow)];
                connections[count] = (struct dp_saved_connection){
                    {0},        own->initial, own->expected,  own->clock,
                    own->flags, own->label,   own->label_bits};
                memcpy(connections[count].balancer, &own->balancer, sizeof own->balancer);
            }
            count++;
        }
    }
    return count;
}

static void restore_connection(struct dp_agents *agents, const struct dp_flow *flow,
                               const struct dp_saved_connection *saved) {
    struct dp_connection *own = &agents->connections[dp_flow_index(agents->flows, flow)];
    *own = (struct dp_connection){.initial = saved->initial,
                                  .expected = saved->expected,
                                  .clock = saved->clock,
                                  .flags = saved->flags & ~DP_IS_HANDSHAKE,
                                  .label = saved->label & 15,
                                  .label_bits = saved->label_bits & 15};
    memcpy(&own->balancer, saved->balancer, sizeof own->balancer);
    agents->tallies[flow->server].busy += !!(own->flags & DP_IS_BUSY);
    agents->tallies[flow->server].owned += !!(own->flags & DP_IS_OWNED);
}

void dp_flows_restore(struct dp_worker *worker, struct dp_flows *flows,
                      const struct dp_saved_flow *saved, const void *more, size_t count,
                      uint32_t elapsed) {
    for (size_t i = 0; i < count; i++) {
        const struct dp_saved_flow *one = &saved[i];
        if (one->seconds < elapsed || one->seconds > DP_MAX_FLOW_TIMEOUT || !(one->tag & 1) ||
            one->bucket >= flows->bucket_count || one->server >= DP_NO_SERVER ||
            one->state > DP_FLOW_UNPROVEN || dp_flow_in(&flows->buckets[one->bucket], one->tag))
            continue;
        struct dp_flow *flow =
            dp_flow_claim(worker, flows, &flows->buckets[one->bucket], one->tag, one->state);
        if (!flow)
            continue;
        *flow = (struct dp_flow){one->server, one->state & 3,
                                 (uint16_t)(dp_flow_clock(worker) + one->seconds - elapsed)};
        if (flows->marks)
            dp_flow_mark(flows, flow, ((const uint16_t *)more)[i]);
        else
            restore_connection(flows->owner, flow, (const struct dp_saved_connection *)more + i);
    }
}
