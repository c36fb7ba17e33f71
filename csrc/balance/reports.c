/* What agents say to a balancer. */
#include "balance/probing.h"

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
    if (owner && !established && dp_holds_on(owner, flow))
        return owner == server;
    enum dp_flow_state state = established ? DP_FLOW_ESTABLISHED : DP_FLOW_NEW;
    if (flow || (flow = dp_flow_add(worker, flows, hash, state))) {
        dp_pin(flows, flow, service, server);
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

static void take_answer(struct dp_worker *worker, struct dp_service *service,
                        struct dp_server *server, unsigned flags) {
    server->checks.signs = 2; /* the application's next answer may overtake its agent's */
    if (flags & (DP_BYPASSED | DP_UNKNOWN_SERVICE))
        dp_probe_ended(worker, service, server,
                       flags & DP_BYPASSED ? DP_BYPASSES_AGENT : DP_NOT_AT_AGENT);
    else
        dp_server_heard(worker, service, server);
}

/* Returns NULL, or the reason to drop the message. It does nothing if it finds that another
 * worker is its `flow_owner`: that of its flow, or for news of a server the first. */
static const char *accept_message(struct dp_worker *worker, const struct dp_frame *frame,
                                  const struct dp_message *message, size_t *flow_owner) {
    const struct dp_tcp *tcp = dp_tcp(&message->packet);
    if (!tcp || !message->last || message->task < DP_CREATE)
        return "stray_message";
    struct dp_tuple sent = dp_message_tuple(message, tcp->ports), tuple = dp_reversed(&sent);
    const struct dp_vip *vip = dp_find_vip(worker, &tuple.destination);
    struct dp_service *service =
        vip ? dp_find_service(vip, DP_PROTOCOL_TCP, tuple.ports.destination) : NULL;
    struct dp_server *server = service ? find_server(service, &message->sender) : NULL;
    union dp_address source = dp_source(frame);
    if (!server || (message->tunnelled && !dp_same(&source, &message->sender)))
        return "stray_message";
    const char *fault = dp_check_message(frame, message, &service->carrier);
    if (fault)
        return fault;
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
        take_answer(worker, service, server, message->flags);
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

void dp_take_report(struct dp_worker *worker, struct dp_frame *frame) {
    struct dp_message message;
    if (!dp_read_message(worker, frame, &message))
        return;
    size_t flow_owner;
    const char *fault = accept_message(worker, frame, &message, &flow_owner);
    if (fault)
        dp_drop(worker, frame, fault);
    else if (flow_owner != worker->index)
        dp_hand_over(worker, frame, flow_owner);
    else if (message.flags & DP_BARE)
        dp_consume(worker, frame);
    else if (dp_open_message(worker, frame, &message))
        dp_route(worker, frame);
}
