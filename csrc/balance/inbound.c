/* From a balancer to the application: table 7.4, and section 8.3. */
#include "balance/bypass.h"
#include "balance/fragments.h"
#include "balance/label.h"
#include "balance/passing.h"
#include "core/offload.h"
#include "srv6/endpoint.h"

/* How far ahead of the application's acknowledgement a reset may be. A blind one is seldom there.
 */
enum { RESET_WINDOW = 1 << 24 };
#define REFUSAL_GAP (60 * DP_SECOND)

static void deliver(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_message *message, const struct dp_application *application) {
    if (dp_open_message(worker, frame, message))
        dp_apply(worker, frame, application->action);
}

/* An owner serves whichever balancer has sent the latest packet. */
static void bind(struct dp_connection *connection, const struct dp_message *message) {
    if (message->task < DP_OFFER)
        return;
    connection->balancer = message->sender;
    connection->flags = (connection->flags & ~DP_WAITING) | DP_STICKY |
                        (message->task == DP_STEER ? 0 : DP_WAITING);
}

/* Python logs some of these, since the cause is often a fault in a configuration. */
static void note_stranger(struct dp_worker *worker, struct dp_agents *agents,
                          const union dp_address *address, const char *reason) {
    if (agents->refusal && worker->now - agents->refused_at <= REFUSAL_GAP)
        return;
    memcpy(agents->stranger, address, sizeof agents->stranger);
    agents->refusal = reason;
    agents->refused_at = worker->now;
    agents->changed = worker->calling = true;
}

/* Whether the offer may not go to its next candidate, and so had better stay. */
static bool is_dead_end(struct dp_worker *worker, const struct dp_application *application,
                        const struct dp_message *offer) {
    const union dp_address *next =
        dp_has_turned(offer) ? NULL : &offer->srh->segments[offer->srh->segments_left - 1];
    if (!next || dp_is_peer(application->carrier, next))
        return false;
    note_stranger(worker, application->agents, next, "unknown_peer");
    return true;
}

static void take_syn(struct dp_worker *worker, struct dp_frame *frame,
                     const struct dp_message *offer, struct dp_visit *visit) {
    const struct dp_application *application = visit->application;
    if (visit->connection && visit->connection->flags & DP_TENTATIVE)
        dp_connection_forget(visit);
    unsigned known =
        visit->connection && !dp_is_closed(visit->connection) ? visit->connection->flags : 0;
    bool rivals = offer->position || !offer->last;
    if (!(known & DP_ESTABLISHED) && (dp_seems_down(worker, application) ||
                                      (!known && !((is_dead_end(worker, application, offer) ||
                                                    dp_accepts(worker, application, offer)) &&
                                                   dp_connection_open(worker, visit))))) {
        dp_connection_forget(visit);
        if (offer->task == DP_DELIVER) { /* Maglev's flows need no entry */
            deliver(worker, frame, offer, application);
            return;
        }
        visit->tally->passed++;
        dp_decline(worker, frame, offer, visit);
        return;
    }
    struct dp_connection *connection = visit->connection;
    if (!known) {
        DP_TRACE(worker, frame, "accepted as candidate %u", offer->position + 1u);
        visit->tally->accepted++;
        connection->expected = be32toh(dp_tcp(&offer->packet)->sequence);
        connection->label_bits = offer->task == DP_OFFER_SHELL ? offer->flags & DP_LABEL_BITS : 0;
        connection->label = offer->position & ((1u << connection->label_bits) - 1);
    }
    if (!(known & DP_ESTABLISHED)) {
        dp_note_syn(worker, visit->tally);
        connection->flags |= rivals ? DP_HAS_RIVALS : 0;
        if (rivals)
            dp_keep(frame, offer, visit);
    }
    bind(connection, offer);
    dp_connection_settle(worker, frame, visit);
    deliver(worker, frame, offer, application);
}

static bool completes_handshake(const struct dp_tcp *tcp, const struct dp_connection *connection) {
    return connection->flags & DP_ANSWERED && tcp->flags & DP_ACK &&
           be32toh(tcp->acknowledgement) == connection->initial + 1;
}

/* A SYN that was sent twice may have left a handshake here that another server has completed. */
static bool owns(const struct dp_visit *visit, const struct dp_tcp *tcp) {
    const struct dp_connection *connection = visit->connection;
    return connection && !(connection->flags & DP_TENTATIVE) &&
           (connection->flags & DP_ESTABLISHED || !tcp || !(tcp->flags & DP_ACK) ||
            completes_handshake(tcp, connection));
}

static void track(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *message,
                  const struct dp_visit *visit) {
    struct dp_connection *connection = visit->connection;
    const struct dp_tcp *tcp = dp_tcp(&message->packet);
    if (tcp->flags & DP_RST)
        connection->flags |=
            be32toh(tcp->sequence) - connection->expected < RESET_WINDOW ? DP_WAS_RESET : 0;
    else
        connection->flags |= (completes_handshake(tcp, connection) ? DP_ESTABLISHED : 0) |
                             (tcp->flags & DP_FIN ? DP_CLIENT_FIN : 0);
    dp_remove_label(&message->packet, connection);
    bind(connection, message);
    dp_connection_settle(worker, frame, visit);
}

/* The host gets a segment that no agent has claimed. If it has the connection, the agent adopts
 * that from its answer. If not, it resets the segment. */
static void ask_host(struct dp_worker *worker, struct dp_frame *frame, struct dp_message *search,
                     struct dp_visit *visit) {
    bool others = dp_left_to_ask(search);
    if (!visit->connection && !dp_connection_open_tentative(worker, visit)) {
        if (others) /* its reset could not be hidden */
            dp_pass_back(worker, frame, search, visit->application->carrier);
        else
            deliver(worker, frame, search, visit->application);
        return;
    }
    struct dp_connection *connection = visit->connection;
    connection->flags = (connection->flags & ~DP_HIDES_RESETS) | (others ? DP_HIDES_RESETS : 0);
    if (others && !(search->packet.flags & DP_FRAGMENT))
        dp_keep(frame, search, visit);
    if (connection->flags & DP_TENTATIVE) {
        connection->flags |= dp_tcp(&search->packet)->flags & DP_FIN ? DP_CLIENT_FIN : 0;
        dp_connection_settle(worker, frame, visit);
        dp_remove_label(&search->packet, connection);
        bind(connection, search);
    }
    deliver(worker, frame, search, visit->application);
}

static void take_unclaimed(struct dp_worker *worker, struct dp_frame *frame,
                           struct dp_message *message, struct dp_visit *visit) {
    const struct dp_tcp *tcp = dp_tcp(&message->packet);
    bool disowned = visit->connection && visit->connection->flags & DP_DISOWNED;
    if (!dp_has_turned(message))
        dp_pass_on(worker, frame, message, visit->application->carrier, !disowned);
    else if (message->flags & DP_UNSURE)
        dp_drop(worker, frame, "owner_unknown");
    else if (disowned && dp_left_to_ask(message))
        dp_pass_back(worker, frame, message, visit->application->carrier);
    else if (!worker->ports[worker->actions[visit->application->action].port].up)
        dp_drop(worker, frame, "application_down"); /* the host may have the connection */
    else if (dp_is_search(message) && tcp && (tcp->flags & (DP_ACK | DP_RST)) == DP_ACK)
        ask_host(worker, frame, message, visit);
    else
        deliver(worker, frame, message, visit->application);
}

static void take_packet(struct dp_worker *worker, struct dp_frame *frame,
                        struct dp_message *message, struct dp_visit *visit) {
    const struct dp_tcp *tcp = dp_tcp(&message->packet);
    if (tcp)
        visit->tally->never_labelled = message->task != DP_FIND && message->task != DP_OFFER_SHELL;
    if (tcp && dp_opens(tcp)) {
        take_syn(worker, frame, message, visit);
    } else if (owns(visit, tcp)) {
        if (tcp)
            track(worker, frame, message, visit);
        deliver(worker, frame, message, visit->application);
    } else {
        if (tcp && tcp->flags & DP_ACK && visit->connection &&
            !(visit->connection->flags & (DP_ANSWERED | DP_TENTATIVE)))
            dp_note_bypass(worker, visit->application, &visit->tally->by_clients);
        /* The balancer has taken a blind ACK for the end of the handshake. */
        if (message->task == DP_STEER && visit->connection &&
            visit->connection->flags & DP_STICKY && !(visit->connection->flags & DP_TENTATIVE))
            dp_connection_report(worker, frame, visit, DP_REMOVE);
        take_unclaimed(worker, frame, message, visit);
    }
}

static void answer_question(struct dp_worker *worker, struct dp_frame *frame,
                            const struct dp_message *question, const struct dp_visit *visit) {
    unsigned answer = question->task == DP_ASK_TAIL ? dp_scaling_wish(worker, visit->application)
                      : visit->tally->owned         ? 0
                                                    : DP_DRAINED;
    struct dp_tuple back = dp_reversed(&visit->tuple);
    if (answer)
        dp_tell(worker, frame, visit->application->carrier, &question->sender,
                dp_tag_for(answer, 0), &back);
    dp_consume(worker, frame);
}

/* A probe leaves no entry. The agent answers too, so that the balancer can tell a dead machine from
 * one whose application is down. */
static void take_probe(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_message *probe, const struct dp_applications *applications,
                       const struct dp_application *target) {
    const struct dp_tcp *tcp = dp_tcp(&probe->packet);
    const uint16_t port = tcp ? be16toh(tcp->ports.destination) : 0;
    const bool is_own = dp_is_among(port, target->port, target->ports);
    if (tcp && is_own && tcp->flags & (DP_RST | DP_PSH)) /* the balancer has had an answer */
        dp_note_bypass(worker, target, &target->agents->tallies[target->id].by_probes);
    for (size_t i = 0; tcp && dp_opens(tcp) && i < applications->count; i++) {
        const struct dp_application *one = applications->all[i];
        struct dp_tuple asked = dp_message_tuple(probe, tcp->ports), back = dp_reversed(&asked);
        back.ports.source = htobe16(is_own ? port : one->port);
        if (dp_same(&probe->destination, (const void *)one->vip) && (one == target || !is_own))
            dp_tell(worker, frame, one->carrier, &probe->sender,
                    dp_tag_for(DP_ALIVE, dp_is_bypassed(worker, one) ? DP_BYPASSED : 0), &back);
    }
    deliver(worker, frame, probe, target);
}

/* Ports of 0 stand for a packet of no flow. False if the frame is gone. */
static bool find_tuple(struct dp_worker *worker, struct dp_frame *frame,
                       const struct dp_message *message, struct dp_fragments *fragments,
                       struct dp_tuple *tuple) {
    const struct dp_frame *packet = &message->packet;
    const struct dp_tcp *tcp = dp_tcp(packet);
    *tuple = dp_message_tuple(message, tcp ? tcp->ports : (struct dp_ports){0});
    if (packet->flags & DP_FRAGMENT)
        return dp_fragment_ports(worker, fragments, frame, packet, &message->destination,
                                 &tuple->ports);
    struct dp_tuple quoted;
    if (!tcp && dp_quoted_tuple(packet, &message->destination, &quoted))
        *tuple = quoted;
    return true;
}

static void take_message(struct dp_worker *worker, struct dp_frame *frame, const void *argument) {
    const struct dp_applications *applications = argument;
    const struct dp_application *any = applications->all[0];
    const struct dp_carrier *carrier = any->carrier;
    struct dp_message message;
    struct dp_tuple tuple;
    if (!dp_read_message(worker, frame, &message))
        return;
    const char *fault = dp_check_message(frame, &message, carrier);
    if (fault) {
        union dp_address source = dp_source(frame);
        bool by_name =
            dp_names_sender(message.task) && (!message.tunnelled || dp_is_peer(carrier, &source));
        note_stranger(worker, any->agents, by_name ? &message.sender : &source, fault);
        dp_drop(worker, frame, fault);
        return;
    }
    if (!find_tuple(worker, frame, &message, any->agents->fragments, &tuple))
        return;
    const struct dp_application *application =
        tuple.protocol == DP_PROTOCOL_TCP && tuple.ports.destination
            ? dp_find_application(applications, &message.destination, tuple.ports.destination)
            : NULL;
    const struct dp_application *host =
        application ? application : dp_find_application(applications, &message.destination, 0);
    bool question = message.task == DP_ASK_TAIL || message.task == DP_ASK_DRAINING;
    if (message.task >= DP_CREATE || question != !!(message.flags & DP_BARE) ||
        (question && !application)) {
        dp_drop(worker, frame, "stray_message");
    } else if (!application && message.task == DP_PROBE && message.flags & DP_AT_SERVICE) {
        struct dp_tuple back = dp_reversed(&tuple);
        dp_tell(worker, frame, carrier, &message.sender, dp_tag_for(DP_ALIVE, DP_UNKNOWN_SERVICE),
                &back);
        dp_drop(worker, frame, "unknown_application");
    } else if (host && message.task == DP_PROBE) {
        take_probe(worker, frame, &message, applications, host);
    } else if (application) {
        struct dp_visit visit;
        dp_visit(worker, application, &tuple, &visit);
        if (question)
            answer_question(worker, frame, &message, &visit);
        else
            take_packet(worker, frame, &message, &visit);
    } else if (host && message.task == DP_DELIVER) {
        deliver(worker, frame, &message, host);
    } else if (!dp_has_turned(&message)) {
        dp_pass_on(worker, frame, &message, carrier, false);
    } else if (message.flags & DP_UNSURE) {
        dp_drop(worker, frame, "owner_unknown");
    } else if (dp_left_to_ask(&message)) {
        dp_pass_back(worker, frame, &message, carrier);
    } else {
        dp_reset(worker, &message.packet, &tuple);
        dp_drop(worker, frame, "unknown_application");
    }
}

/* The address of an agent with GUE answers pings, and gets the errors about its messages. */
static void take_other(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {
    if (frame->protocol == DP_PROTOCOL_ICMP || frame->protocol == DP_PROTOCOL_ICMPV6)
        dp_deliver(worker, frame, unused);
    else
        dp_reject(worker, frame, DP_PORT_UNREACHABLE, 0, "closed_port");
}

static void inbound(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_applications *applications) {
    const struct dp_carrier *carrier = applications->all[0]->carrier;
    const struct dp_udp *udp = dp_gue_udp(frame);
    if (carrier->encap == DP_ENCAP_SRV6 && !udp)
        take_message(worker, frame, applications);
    else if (carrier->encap == DP_ENCAP_SRV6)
        dp_reject_upper_layer(worker, frame, "no_segments_left");
    else if (!udp || be16toh(udp->ports.destination) != carrier->port)
        dp_to_wire(worker, frame, take_other, NULL);
    else if (frame->port != DP_NO_PORT && worker->ports[frame->port].external && !frame->outer)
        dp_drop(worker, frame, "domain_edge");
    else if (frame->flags & DP_GSO)
        dp_to_wire(worker, frame, take_message, applications);
    else
        take_message(worker, frame, applications);
}
DP_BEHAVIOUR(dp_agent_inbound, inbound)
