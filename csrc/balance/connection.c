#include "balance/passing.h"

#include <stdlib.h>

/* A closed connection stays for Linux's TIME-WAIT. One that is silent for a minute is no load,
 * and may have vanished without a word. */
enum { HANDSHAKE_TIMEOUT = 20, CLOSED_TIMEOUT = 65, IDLE_SECONDS = 60 };
enum { COUNTED = DP_IS_BUSY | DP_IS_OWNED | DP_IS_HANDSHAKE };

static size_t connections_size(const struct dp_flows *flows) {
    return (size_t)flows->bucket_count * DP_FLOW_WAYS * sizeof(struct dp_connection);
}

static void count_as(struct dp_tally *tally, struct dp_connection *connection, unsigned wanted) {
    unsigned had = connection->flags;
    tally->busy += !!(wanted & DP_IS_BUSY) - !!(had & DP_IS_BUSY);
    tally->owned += !!(wanted & DP_IS_OWNED) - !!(had & DP_IS_OWNED);
    uint32_t *handshakes = &tally->handshakes[connection->second % 2];
    if (had & ~wanted & DP_IS_HANDSHAKE && (uint8_t)(tally->second - connection->second) < 2 &&
        *handshakes)
        --*handshakes;
    connection->flags = (uint16_t)((had & ~COUNTED) | wanted);
}

static void review(struct dp_flows *flows, struct dp_flow *flow, uint16_t now, bool gone) {
    struct dp_agents *agents = flows->owner;
    struct dp_connection *connection = &agents->connections[dp_flow_index(flows, flow)];
    if (gone)
        count_as(&agents->tallies[flow->server], connection, 0);
    else if (flow->state == DP_FLOW_ESTABLISHED &&
             (uint16_t)(now + DP_MAX_FLOW_TIMEOUT - flow->expires) > IDLE_SECONDS)
        count_as(&agents->tallies[flow->server], connection, DP_IS_OWNED);
}

struct dp_agents *dp_agents_new(size_t capacity) {
    struct dp_agents *agents = calloc(1, sizeof *agents);
    if (!agents)
        return NULL;
    if ((agents->flows = dp_flows_new(capacity, false))) {
        agents->flows->review = review;
        agents->flows->owner = agents;
        agents->connections = dp_pages(connections_size(agents->flows));
    }
    agents->fragments = dp_fragments_new();
    agents->tallies = calloc(DP_NO_SERVER, sizeof *agents->tallies);
    agents->kept = calloc(DP_KEPT_MESSAGES, sizeof *agents->kept);
    if (agents->connections && agents->fragments && agents->tallies && agents->kept)
        return agents;
    dp_agents_free(agents);
    return NULL;
}

void dp_agents_free(struct dp_agents *agents) {
    if (agents->flows) {
        dp_free_pages(agents->connections, connections_size(agents->flows));
        dp_flows_free(agents->flows);
    }
    dp_fragments_free(agents->fragments);
    free(agents->tallies);
    free(agents->kept);
    free(agents);
}

bool dp_agents_take_change(struct dp_agents *agents) {
    bool changed = agents->changed;
    agents->changed = false;
    return changed;
}

const struct dp_application *dp_find_application(const struct dp_applications *applications,
                                                 const union dp_address *vip, uint16_t port) {
    for (size_t i = 0; i < applications->count; i++) {
        const struct dp_application *one = applications->all[i];
        if ((!port || dp_is_among(be16toh(port), one->port, one->ports)) &&
            dp_same(vip, (const void *)one->vip))
            return one;
    }
    return NULL;
}

static void attach(struct dp_visit *visit, struct dp_flow *flow) {
    const struct dp_agents *agents = visit->application->agents;
    visit->flow = flow;
    visit->connection = flow ? &agents->connections[dp_flow_index(agents->flows, flow)] : NULL;
}

void dp_visit(struct dp_worker *worker, const struct dp_application *application,
              const struct dp_tuple *tuple, struct dp_visit *visit) {
    struct dp_flows *flows = application->agents->flows;
    uint64_t hash = dp_tuple_hash(&application->key, tuple);
    *visit = (struct dp_visit){.application = application,
                               .tally = &application->agents->tallies[application->id],
                               .tuple = *tuple,
                               .hash = hash};
    struct dp_flow *flow = dp_flow_find(flows, dp_flow_home(flows, hash), hash);
    attach(visit, flow);
    if (flow && (dp_flow_expired(flow, dp_flow_clock(worker)) || flow->server != application->id))
        dp_connection_forget(visit);
}

void dp_connection_forget(struct dp_visit *visit) {
    if (visit->flow)
        dp_flow_remove(visit->application->agents->flows, visit->flow);
    attach(visit, NULL);
}

uint32_t dp_recent_handshakes(const struct dp_worker *worker, struct dp_tally *tally) {
    uint16_t now = dp_flow_clock(worker), passed = now - tally->second;
    if (passed)
        tally->handshakes[now % 2] = 0;
    if (passed > 1)
        tally->handshakes[!(now % 2)] = 0;
    tally->second = now;
    return tally->handshakes[0] + tally->handshakes[1];
}

static bool add(struct dp_worker *worker, struct dp_visit *visit, uint16_t flags) {
    uint16_t now = dp_flow_clock(worker);
    dp_connection_forget(visit);
    struct dp_flows *flows = visit->application->agents->flows;
    /* As an unproven flow it may push out a handshake, which a new one may not. */
    attach(visit, dp_flow_add(worker, flows, visit->hash, DP_FLOW_UNPROVEN));
    if (!visit->flow)
        return false;
    visit->flow->server = visit->application->id;
    dp_flow_update(flows, visit->flow, flags & DP_TENTATIVE ? DP_FLOW_UNPROVEN : DP_FLOW_NEW,
                   now + HANDSHAKE_TIMEOUT);
    *visit->connection = (struct dp_connection){.flags = flags, .second = (uint8_t)now};
    return true;
}

bool dp_connection_open_tentative(struct dp_worker *worker, struct dp_visit *visit) {
    return add(worker, visit, DP_TENTATIVE | DP_LABEL_UNKNOWN);
}

bool dp_connection_open(struct dp_worker *worker, struct dp_visit *visit) {
    if (!add(worker, visit, DP_IS_HANDSHAKE | DP_IS_OWNED))
        return false;
    dp_recent_handshakes(worker, visit->tally);
    visit->tally->handshakes[dp_flow_clock(worker) % 2]++;
    visit->tally->owned++;
    return true;
}

void dp_connection_report(struct dp_worker *worker, const struct dp_frame *cause,
                          const struct dp_visit *visit, enum dp_task task) {
    struct dp_tuple back = dp_reversed(&visit->tuple);
    dp_tell(worker, cause, visit->application->carrier, &visit->connection->balancer,
            dp_tag_for(task, 0), &back);
}

void dp_connection_settle(struct dp_worker *worker, const struct dp_frame *cause,
                          const struct dp_visit *visit) {
    struct dp_connection *connection = visit->connection;
    if (connection->flags & DP_TENTATIVE) {
        visit->flow->expires = dp_flow_clock(worker) + HANDSHAKE_TIMEOUT;
        return;
    }
    bool closed = dp_is_closed(connection), open = !closed && connection->flags & DP_ESTABLISHED;
    if (closed && connection->flags & DP_IS_OWNED && connection->flags & DP_STICKY)
        dp_connection_report(worker, cause, visit, DP_REMOVE);
    unsigned load = !open                               ? connection->flags & DP_IS_HANDSHAKE
                    : connection->flags & DP_SERVER_FIN ? 0
                                                        : DP_IS_BUSY;
    count_as(visit->tally, connection, closed ? 0 : DP_IS_OWNED | load);
    uint16_t timeout = open ? DP_MAX_FLOW_TIMEOUT : closed ? CLOSED_TIMEOUT : HANDSHAKE_TIMEOUT;
    dp_flow_update(visit->application->agents->flows, visit->flow,
                   open ? DP_FLOW_ESTABLISHED : DP_FLOW_NEW, dp_flow_clock(worker) + timeout);
}
