#include "sim/requests.h"

#include <stdlib.h>

enum { FIRST_PORT = 1024, MAX_TRIES = 7, POLL_SECONDS = 5 };
enum state { FREE, CONNECTING, ASKING };

struct dp_call {
    struct dp_timer timer;
    struct dp_client *client;
    size_t request;
    struct dp_end end;
    uint8_t state, tries;
};

static void send(struct dp_worker *worker, const struct dp_call *call, uint8_t flags, uint32_t sent,
                 uint32_t received, const uint64_t *message) {
    const struct dp_client *client = call->client;
    uint16_t port = (uint16_t)(FIRST_PORT + (call - client->calls));
    struct dp_tuple tuple = {.ports = {htobe16(port), htobe16(client->port)},
                             .protocol = DP_PROTOCOL_TCP};
    memcpy(&tuple.source, client->address, sizeof tuple.source);
    memcpy(&tuple.destination, client->vip, sizeof tuple.destination);
    dp_end_send(worker, &tuple, &call->end, flags, sent, received, message);
}

static void hang_up(struct dp_worker *worker, struct dp_call *call) {
    dp_timer_stop(&worker->timers, &call->timer);
    call->state = FREE;
    if (call->client->times[call->request] == DP_NEVER)
        call->client->times[call->request] = DP_NEVER - 1;
    call->client->ended++;
}

static void try_again(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_call *call = DP_CONTAINER(timer, struct dp_call, timer);
    if (call->tries == MAX_TRIES) {
        hang_up(worker, call);
        return;
    }
    if (call->state == CONNECTING)
        send(worker, call, DP_SYN, 0, 0, NULL);
    else
        send(worker, call, DP_ACK | DP_PSH, 1, 1, &call->client->works[call->request]);
    dp_timer_set(&worker->timers, timer, worker->now + (DP_SECOND << call->tries++));
}

static void start_next(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_client *client = DP_CONTAINER(timer, struct dp_client, timer);
    size_t request = client->started++;
    struct dp_call *call = &client->calls[request % DP_CLIENT_PORTS];
    if (call->state != FREE) /* it has waited for as long as all ports take to be used */
        hang_up(worker, call);
    *call = (struct dp_call){.timer.fire = try_again,
                             .client = client,
                             .request = request,
                             .end.initial = (uint32_t)dp_mix(request + 1, DP_GOLDEN),
                             .state = CONNECTING};
    try_again(worker, &call->timer);
    if (client->started < client->count)
        dp_timer_set(&worker->timers, timer, client->starts[client->started]);
}

bool dp_client_start(struct dp_worker *worker, struct dp_client *client) {
    client->calls = calloc(DP_CLIENT_PORTS, sizeof *client->calls);
    client->timer.fire = start_next;
    return client->calls &&
           (!client->count || dp_timer_set(&worker->timers, &client->timer, client->starts[0]));
}

void dp_client_destroy(struct dp_client *client) { free(client->calls); }

static void accept_segment(struct dp_worker *worker, const struct dp_frame *frame,
                           struct dp_call *call) {
    const struct dp_tcp *tcp = dp_tcp(frame);
    struct dp_client *client = call->client;
    uint32_t sequence = be32toh(tcp->sequence);
    if (call->state == CONNECTING ? be32toh(tcp->acknowledgement) != call->end.initial + 1
                                  : sequence != call->end.peer_initial + 1)
        return;
    dp_note_timestamp(&call->end, frame);
    call->tries = 0;
    if (tcp->flags & DP_RST) {
        hang_up(worker, call);
    } else if (tcp->flags & DP_SYN) {
        call->end.peer_initial = sequence;
        call->state = ASKING;
        try_again(worker, &call->timer);
    } else if (tcp->flags & DP_FIN) {
        client->times[call->request] = worker->now - client->starts[call->request];
        send(worker, call, DP_ACK | DP_FIN, 1 + DP_MESSAGE_SIZE, 2 + DP_MESSAGE_SIZE, NULL);
        hang_up(worker, call);
    } else {
        dp_timer_set(&worker->timers, &call->timer, worker->now + POLL_SECONDS * DP_SECOND);
    }
}

static void receive(struct dp_worker *worker, struct dp_frame *frame,
                    const struct dp_client *client) {
    const char *fault = dp_segment_fault(frame);
    if (fault) {
        dp_drop(worker, frame, fault);
        return;
    }
    size_t index = (size_t)be16toh(dp_tcp(frame)->ports.destination) - FIRST_PORT;
    if (index < DP_CLIENT_PORTS && client->calls[index].state != FREE)
        accept_segment(worker, frame, &client->calls[index]);
    dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_sim_client, receive)
