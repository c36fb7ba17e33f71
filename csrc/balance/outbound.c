/* From the application to its clients. Only a SYN-ACK passes the balancer: a packet that had to
 * would be lost with it, and might not fit with an SRH. */
#include "balance/bypass.h"
#include "balance/label.h"
#include "balance/passing.h"

/* The application has reset a SYN, so another candidate gets it: now, or when it is sent again. */
static void take_refusal(struct dp_worker *worker, struct dp_frame *frame, struct dp_visit *visit) {
    dp_connection_forget(visit);
    visit->tally->accepted--;
    visit->tally->passed++;
    if (dp_pass_kept(worker, frame, visit, false))
        dp_consume(worker, frame);
    else
        dp_drop(worker, frame, "application_down");
}

/* The host has reset a segment that another server may own. */
static void take_denial(struct dp_worker *worker, struct dp_frame *frame,
                        const struct dp_visit *visit) {
    visit->connection->flags |= DP_DISOWNED;
    dp_pass_kept(worker, frame, visit, true);
    dp_consume(worker, frame);
}

/* Finds the connections from before the agent started. Data shows one. So does any answer to a
 * search but a reset, or the ACK of a FIN, which may come from TIME-WAIT. */
static void adopt(struct dp_worker *worker, const struct dp_frame *frame, struct dp_visit *visit) {
    const struct dp_tcp *tcp = dp_tcp(frame);
    struct dp_connection *connection = visit->connection;
    if (tcp->flags & DP_RST || (connection && !(connection->flags & DP_TENTATIVE)))
        return;
    if (!connection) {
        if (!(tcp->flags & DP_SYN) && dp_tcp_length(frame) && dp_connection_open(worker, visit))
            visit->connection->flags |= DP_ANSWERED | DP_LABEL_UNKNOWN;
    } else if (!(connection->flags & DP_CLIENT_FIN) || tcp->flags & DP_FIN ||
               dp_tcp_length(frame)) {
        connection->flags &= ~(DP_TENTATIVE | DP_HIDES_RESETS | DP_DISOWNED);
        connection->flags |= DP_ANSWERED | (tcp->flags & DP_SYN ? 0 : DP_ESTABLISHED);
    }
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
    dp_add_label(frame, visit);
    dp_connection_settle(worker, frame, visit);

    bool waiting = connection->flags & DP_WAITING && !dp_is_closed(connection);
    if (waiting && answers) {
        dp_send_to(worker, frame, visit->application->carrier, &connection->balancer,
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
    if (tcp->flags & DP_SYN)
        dp_note_answer(worker, application, visit.connection && !dp_is_closed(visit.connection));
    adopt(worker, frame, &visit);
    unsigned flags = visit.connection ? visit.connection->flags : DP_TENTATIVE;
    if ((tcp->flags & (DP_RST | DP_ACK)) == DP_RST &&
        (flags & (DP_HIDES_RESETS | DP_ESTABLISHED)) == DP_HIDES_RESETS) {
        take_denial(worker, frame, &visit);
    } else if (flags & DP_TENTATIVE) {
        dp_add_label(frame, &visit);
        dp_route(worker, frame);
    } else if (tcp->flags & DP_RST &&
               (flags & (DP_HAS_RIVALS | DP_ANSWERED | DP_ESTABLISHED)) == DP_HAS_RIVALS) {
        take_refusal(worker, frame, &visit);
    } else {
        track(worker, frame, &visit);
    }
}
DP_BEHAVIOUR(dp_agent_outbound, outbound)
