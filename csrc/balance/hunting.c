/* Packets that visit several servers (sections 7.4 and 8.3), and what their agents say back. */
#include "balance/service.h"

struct list {
    const void *sids[DP_MAX_LIST];
    size_t count, awaited;
};

static void add(struct list *list, const struct dp_server *server) {
    for (size_t i = 0; i < list->count; i++)
        if (list->sids[i] == server->sid)
            return;
    list->sids[list->count++] = server->sid;
    list->awaited += server->awaited;
}

/* Only a handshake leaves a silent server. */
static bool holds_on(const struct dp_server *owner, const struct dp_flow *flow) {
    return flow->state == DP_FLOW_NEW ? dp_health_of(owner) != DP_SILENT
                                      : flow->state != DP_FLOW_CLOSING;
}

/* A SYN on a flow that is not closed goes to the server that has it. */
static const struct dp_server *owner_of_syn(struct dp_worker *worker,
                                            const struct dp_arrival *arrival) {
    const struct dp_flow *flow = dp_flow_find(arrival->flows, arrival->home, arrival->hash);
    const struct dp_server *owner = dp_pinned(arrival->service, flow, dp_flow_clock(worker));
    return owner && holds_on(owner, flow) ? owner : NULL;
}

static uint16_t list_offer(struct dp_worker *worker, const struct dp_arrival *arrival,
                           struct list *list) {
    const struct dp_service *service = arrival->service;
    const struct dp_server *owner = dp_is_sticky(service) ? owner_of_syn(worker, arrival) : NULL;
    if (owner) {
        add(list, owner);
        return dp_tag_for(DP_OFFER, 0);
    }
    for (size_t column = 0; column < service->width; column++)
        add(list, &service->servers[*dp_cell(service, arrival->hash, column)]);
    DP_TRACE(worker, arrival->frame, "new flow: offered to %zu candidates", list->count);
    return service->mode == DP_SHELL
               ? dp_tag_for(DP_OFFER_SHELL, service->label_bits)
               : dp_tag_for(service->mode == DP_CHAIN ? DP_OFFER_CHAIN : DP_OFFER, 0);
}

/* A dead machine swallows the packets of the servers behind it, so silent servers come last. They
 * cannot be left out: the last server would reset their connections. One that has drained has none.
 */
static uint16_t list_search(struct dp_worker *worker, const struct dp_arrival *arrival,
                            struct list *list) {
    const struct dp_service *service = arrival->service;
    size_t label = service->mode == DP_SHELL ? dp_label(arrival) : service->columns;
    size_t from = label < service->columns ? label : 0, until = label + (label < service->columns);
    bool complete = !service->pruned;
    for (int silent_too = 0; silent_too < 2; silent_too++) {
        for (size_t age = 0; age < service->depth; age++) {
            for (size_t column = from; column < until; column++) {
                uint16_t id = dp_cell(service, arrival->hash, column)[age];
                if (id == DP_NO_SERVER)
                    continue;
                const struct dp_server *server = &service->servers[id];
                complete &= age + 1 < service->depth;
                if (dp_health_of(server) != DP_SILENT || (silent_too && !dp_has_drained(server)))
                    add(list, server);
            }
        }
    }
    bool unsure = dp_may_stray(worker, arrival) ||
                  (!complete && dp_risks_reset(arrival) && list->awaited < service->awaited_count);
    DP_TRACE(worker, arrival->frame, "in search of its owner among %zu servers", list->count);
    return dp_tag_for(dp_is_sticky(service) && arrival->role != DP_BYSTANDER ? DP_RECOVER : DP_FIND,
                      unsure ? DP_UNSURE : 0);
}

void dp_hunt(struct dp_worker *worker, const struct dp_arrival *arrival) {
    const struct dp_service *service = arrival->service;
    struct dp_frame *frame = arrival->frame;
    if (dp_is_own_probe(arrival)) {
        dp_drop(worker, frame, "probe_came_back");
        return;
    }
    struct list list;
    list.count = list.awaited = 0;
    uint16_t tag = service->mode == DP_MAGLEV  ? 0
                   : arrival->role == DP_OPENS ? list_offer(worker, arrival, &list)
                                               : list_search(worker, arrival, &list);
    if (list.count) {
        dp_count_traffic(&dp_traffic_of(worker, service)[service->server_count], frame);
        dp_send_along(worker, frame, service->balancer, list.sids, list.count, tag);
    } else if (tag & DP_UNSURE || dp_may_stray(worker, arrival) ||
               (service->mode == DP_MAGLEV && dp_risks_reset(arrival) && dp_is_held(arrival))) {
        dp_drop(worker, frame, "owner_unknown");
    } else if (dp_tcp(frame)) {
        struct dp_tuple tuple = dp_tuple_of(frame, dp_tcp(frame)->ports);
        dp_reset(worker, frame, &tuple);
        dp_drop(worker, frame, "no_server");
    } else {
        dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "no_server");
    }
}

static struct dp_server *find_server(const struct dp_service *service,
                                     const union dp_address *sid) {
    for (size_t low = 0, high = service->listed_count; low < high;) {
        size_t middle = (low + high) / 2;
        struct dp_server *server = &service->servers[service->by_sid[middle]];
        int order = memcmp(sid, server->sid, sizeof *sid);
        if (!order)
            return server;
        *(order < 0 ? &high : &low) = middle + (order > 0);
    }
    return NULL;
}

/* If two servers have accepted one SYN, the first wins. A bare message comes from a connection
 * that is established, so its sender is the owner. False for the loser. */
static bool create(struct dp_worker *worker, struct dp_flows *flows,
                   const struct dp_service *service, const struct dp_server *server, uint64_t hash,
                   bool established) {
    struct dp_flow *flow = dp_flow_find(flows, dp_flow_home(flows, hash), hash);
    uint16_t now = dp_flow_clock(worker);
    const struct dp_server *owner = dp_pinned(service, flow, now);
    if (owner && !established && holds_on(owner, flow))
        return owner == server;
    enum dp_flow_state state = established ? DP_FLOW_ESTABLISHED : DP_FLOW_NEW;
    if (flow || (flow = dp_flow_add(worker, flows, hash, state))) {
        flow->server = (uint16_t)(server - service->servers);
        dp_flow_update(flows, flow, state,
                       now + (established ? service->timeout : DP_HANDSHAKE_TIMEOUT));
    }
    return true;
}

static void remove_soon(struct dp_worker *worker, struct dp_flows *flows,
                        const struct dp_service *service, const struct dp_server *server,
                        uint64_t hash) {
    struct dp_flow *flow = dp_flow_find(flows, dp_flow_home(flows, hash), hash);
    uint16_t now = dp_flow_clock(worker);
    if (dp_pinned(service, flow, now) != server)
        return;
    if (dp_flow_is_proven(flow))
        dp_flow_update(flows, flow, DP_FLOW_CLOSING, now + DP_CLOSED_TIMEOUT);
    else
        dp_flow_remove(flows, flow);
}

/* Returns NULL, or the reason to drop the message. It does nothing if it finds that another
 * worker is its `flow_owner`: that of its flow, or for news of a server the first. */
static const char *accept_message(struct dp_worker *worker, const struct dp_message *message,
                                  size_t *flow_owner) {
    const struct dp_tcp *tcp = dp_tcp(&message->packet);
    if (!tcp || !message->last || message->task < DP_CREATE)
        return "stray_message";
    struct dp_tuple sent = dp_message_tuple(message, tcp->ports), tuple = dp_reversed(&sent);
    const struct dp_vip *vip = dp_find_vip(worker, &tuple.destination);
    struct dp_service *service =
        vip ? dp_find_service(vip, DP_PROTOCOL_TCP, tuple.ports.destination) : NULL;
    struct dp_server *server = service ? find_server(service, &message->sender) : NULL;
    if (!server)
        return "stray_message";
    *flow_owner =
        message->task <= DP_REMOVE ? dp_flow_owner(worker, service, &tuple.source, tuple.ports) : 0;
    if (*flow_owner != worker->index)
        return NULL;
    struct dp_flows *flows = vip->flows[worker->index];
    uint64_t hash = dp_service_hash(service, &tuple.source, &tuple.destination, tuple.ports);
    if (message->task == DP_CREATE && dp_is_sticky(service)) {
        if (!create(worker, flows, service, server, hash, message->flags & DP_BARE))
            return "accepted_twice";
    } else if (!(message->flags & DP_BARE)) {
        return "stray_message";
    } else if (message->task == DP_REMOVE && dp_is_sticky(service)) {
        remove_soon(worker, flows, service, server, hash);
    } else if (message->task == DP_ALIVE) {
        dp_server_heard(worker, service, server);
    } else if (message->task == DP_DRAINED && server->draining) {
        __atomic_store_n(&server->drained, true, __ATOMIC_RELAXED);
        dp_service_changed(worker, service);
    } else if ((message->task == DP_GROW || message->task == DP_SHRINK) &&
               server == dp_chain_tail(service)) {
        service->request = message->task;
        dp_service_changed(worker, service);
    } else {
        return "stray_message";
    }
    return NULL;
}

static void take_message(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    (void)unused;
    struct dp_message message;
    if (!dp_read_message(worker, frame, &message))
        return;
    size_t flow_owner;
    const char *fault = accept_message(worker, &message, &flow_owner);
    if (fault)
        dp_drop(worker, frame, fault);
    else if (flow_owner != worker->index)
        dp_hand_over(worker, frame, flow_owner);
    else if (message.flags & DP_BARE)
        dp_consume(worker, frame);
    else if (dp_open_message(worker, frame, &message))
        dp_route(worker, frame);
}
DP_BEHAVIOUR(dp_balance_message, take_message)
