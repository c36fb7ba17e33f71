/* From the application to its clients. Only a SYN-ACK passes the balancer: a packet that had to
 * would be lost with it, and might not fit with an SRH. */
#include "balance/connection.h"

static void add_label(struct dp_frame *frame, struct dp_connection *connection) {
    struct dp_timestamps *stamps = dp_timestamps(frame);
    if (!stamps)
        return;
    connection->clock = be32toh(stamps->value);
    dp_tcp_rewrite(frame, &stamps->value,
                   connection->clock << connection->label_bits | connection->label);
}

/* The application has reset a SYN, so another candidate gets it: now, or when it is sent again. */
static void take_refusal(struct dp_worker *worker, struct dp_frame *frame, struct dp_visit *visit) {
    dp_connection_forget(visit);
    visit->tally->accepted--;
    visit->tally->passed++;
    if (dp_pass_kept_offer(worker, frame, visit))
        dp_consume(worker, frame);
    else
        dp_drop(worker, frame, "application_down");
}

static void track(struct dp_worker *worker, struct dp_frame *frame, const struct dp_visit *visit) {
    struct dp_connection *connection = visit->connection;
    const struct dp_tcp *tcp = dp_tcp(frame);
    bool answers = tcp->flags & DP_SYN;
    if (answers) {
        connection->initial = be32toh(tcp->sequence);
        connection->flags |= DP_ANSWERED;
    } else if (tcp->flags & DP_RST) {
        /* In a handshake, one without an ACK only answers a stray segment. */
        connection->flags |=
            tcp->flags & DP_ACK || connection->flags & DP_ESTABLISHED ? DP_WAS_RESET : 0;
    } else if (tcp->flags & DP_FIN || dp_tcp_length(frame)) {
        connection->flags |= DP_ESTABLISHED | (tcp->flags & DP_FIN ? DP_SERVER_FIN : 0);
    }
    if (tcp->flags & DP_ACK)
        connection->expected = be32toh(tcp->acknowledgement);
    if (connection->label_bits)
        add_label(frame, connection);
    dp_connection_settle(worker, frame, visit);

    bool waiting = connection->flags & DP_WAITING && !dp_is_closed(connection);
    if (waiting && answers) {
        const void *balancer = &connection->balancer;
        dp_send_along(worker, frame, visit->application->sid, &balancer, 1,
                      dp_tag_for(DP_CREATE, 0));
        return;
    }
    if (waiting && connection->flags & DP_ESTABLISHED)
        dp_connection_report(worker, frame, visit, DP_CREATE);
    dp_route(worker, frame);
}

static void outbound(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_applications *applications) {
    const struct dp_tcp *tcp = dp_tcp(frame);
    union dp_address source = dp_source(frame);
    const struct dp_application *application =
        tcp && tcp->ports.source ? dp_find_application(applications, &source, tcp->ports.source)
                                 : NULL;
    if (!application) {
        dp_route(worker, frame);
        return;
    }
    struct dp_tuple sent = dp_tuple_of(frame, tcp->ports), tuple = dp_reversed(&sent);
    struct dp_visit visit;
    dp_visit(worker, application, &tuple, &visit);
    if (tcp->flags & (DP_SYN | DP_RST))
        visit.tally->unanswered = 0;
    /* Data of a flow that has no entry shows a connection from before the agent started. */
    if (!visit.connection && !(tcp->flags & (DP_SYN | DP_RST)) && dp_tcp_length(frame))
        dp_connection_open(worker, &visit);
    const unsigned phase = DP_HAS_RIVALS | DP_ANSWERED | DP_ESTABLISHED;
    if (!visit.connection)
        dp_route(worker, frame);
    else if (tcp->flags & DP_RST && (visit.connection->flags & phase) == DP_HAS_RIVALS)
        take_refusal(worker, frame, &visit);
    else
        track(worker, frame, &visit);
}
DP_BEHAVIOUR(dp_agent_outbound, outbound)
