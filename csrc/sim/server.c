#include "sim/requests.h"

#include <stdlib.h>

enum { MAX_OPEN = 60000, PATIENCE_SECONDS = 130 };
enum state { ACCEPTING, WORKING, ANSWERED };

struct dp_exchange {
    struct dp_timer timer;
    struct dp_exchange *next;
    struct dp_responder *responder;
    struct dp_tuple tuple; /* from the client */
    struct dp_end end;
    uint32_t first_clock;
    enum state state;
};

static struct dp_exchange **find(const struct dp_worker *worker, struct dp_responder *responder,
                                 const struct dp_tuple *tuple) {
    const uint32_t chains = sizeof responder->exchanges / sizeof *responder->exchanges;
    struct dp_exchange **link =
        &responder->exchanges[dp_choose(dp_tuple_hash(&worker->tables->state_key, tuple), chains)];
    while (*link && memcmp(&(*link)->tuple, tuple, offsetof(struct dp_tuple, protocol)))
        link = &(*link)->next;
    return link;
}

static void send(struct dp_worker *worker, const struct dp_exchange *exchange, uint8_t flags,
                 uint32_t sent, uint32_t received, const uint64_t *message) {
    struct dp_tuple back = dp_reversed(&exchange->tuple);
    dp_end_send(worker, &back, &exchange->end, DP_ACK | flags, sent, received, message);
}

static void respond(struct dp_worker *worker, const struct dp_exchange *exchange) {
    send(worker, exchange, DP_PSH | DP_FIN, 1, 1 + DP_MESSAGE_SIZE, &exchange->responder->served);
}

static void forget(struct dp_worker *worker, struct dp_exchange *exchange) {
    *find(worker, exchange->responder, &exchange->tuple) = exchange->next;
    dp_timer_stop(&worker->timers, &exchange->timer);
    exchange->responder->open--;
    free(exchange);
}

static void time_is_up(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_exchange *exchange = DP_CONTAINER(timer, struct dp_exchange, timer);
    if (exchange->state == WORKING) {
        exchange->state = ANSWERED;
        exchange->responder->served++;
        respond(worker, exchange);
        dp_timer_set(&worker->timers, timer, worker->now + PATIENCE_SECONDS * DP_SECOND);
        return;
    }
    if (exchange->state == ANSWERED)
        send(worker, exchange, DP_RST, 2 + DP_MESSAGE_SIZE, 1 + DP_MESSAGE_SIZE, NULL);
    forget(worker, exchange);
}

static bool listens(const struct dp_responder *responder, uint16_t port) {
    port = be16toh(port);
    return responder->ports[port / 8] >> port % 8 & 1 && responder->open < MAX_OPEN;
}

static struct dp_exchange *open_exchange(struct dp_worker *worker, struct dp_responder *responder,
                                         const struct dp_tuple *tuple, uint32_t sequence) {
    struct dp_exchange *exchange =
        listens(responder, tuple->ports.destination) ? malloc(sizeof *exchange) : NULL;
    if (!exchange)
        return NULL;
    uint32_t initial = (uint32_t)(dp_tuple_hash(&worker->tables->state_key, tuple) + worker->now);
    *exchange = (struct dp_exchange){.timer.fire = time_is_up,
                                     .responder = responder,
                                     .tuple = *tuple,
                                     .end = {initial, sequence, 0}};
    exchange->first_clock = dp_sim_clock(worker, &exchange->end);
    dp_timer_set(&worker->timers, &exchange->timer, worker->now + PATIENCE_SECONDS * DP_SECOND);
    responder->open++;
    return *find(worker, responder, tuple) = exchange;
}

static void start_work(struct dp_worker *worker, struct dp_exchange *exchange,
                       const void *message) {
    struct dp_responder *responder = exchange->responder;
    uint64_t work, *core = responder->free_at;
    memcpy(&work, message, sizeof work);
    for (size_t i = 1; i < responder->cores; i++)
        core = responder->free_at[i] < *core ? &responder->free_at[i] : core;
    *core = (*core > worker->now ? *core : worker->now) + work;
    exchange->state = WORKING;
    dp_timer_set(&worker->timers, &exchange->timer, *core);
}

/* As Linux does in a handshake, it takes only the echo of a timestamp that it may have sent. */
static bool echoes_rightly(const struct dp_worker *worker, const struct dp_frame *frame,
                           const struct dp_exchange *exchange) {
    const struct dp_timestamps *stamps = dp_timestamps(frame);
    return !stamps || be32toh(stamps->echo) - exchange->first_clock <=
                          dp_sim_clock(worker, &exchange->end) - exchange->first_clock;
}

static const char *accept_segment(struct dp_worker *worker, const struct dp_frame *frame,
                                  struct dp_responder *responder) {
    const struct dp_tcp *tcp = dp_tcp(frame);
    struct dp_tuple tuple = dp_tuple_of(frame, tcp->ports);
    struct dp_exchange *exchange = *find(worker, responder, &tuple);
    uint32_t sequence = be32toh(tcp->sequence);
    if (exchange &&
        (tcp->flags & DP_RST || (dp_opens(tcp) && sequence != exchange->end.peer_initial))) {
        forget(worker, exchange);
        exchange = NULL;
    }
    if (!exchange &&
        !(dp_opens(tcp) && (exchange = open_exchange(worker, responder, &tuple, sequence)))) {
        dp_reset(worker, frame, &tuple);
        return NULL;
    }
    if (!dp_opens(tcp) && !echoes_rightly(worker, frame, exchange))
        return "bad_timestamp_echo";
    dp_note_timestamp(&exchange->end, frame);
    if (dp_opens(tcp)) {
        send(worker, exchange, DP_SYN, 0, 1, NULL);
    } else if (tcp->flags & DP_FIN) {
        send(worker, exchange, 0, 2 + DP_MESSAGE_SIZE, 2 + DP_MESSAGE_SIZE, NULL);
        forget(worker, exchange);
    } else if (exchange->state == ANSWERED) {
        respond(worker, exchange);
    } else if (dp_tcp_length(frame) == DP_MESSAGE_SIZE) {
        if (exchange->state == ACCEPTING)
            start_work(worker, exchange, frame->data + frame->length - DP_MESSAGE_SIZE);
        send(worker, exchange, 0, 1, 1 + DP_MESSAGE_SIZE, NULL);
    }
    return NULL;
}

static void receive(struct dp_worker *worker, struct dp_frame *frame, const void *responder) {
    const char *fault = dp_segment_fault(frame);
    if (fault || (fault = accept_segment(worker, frame, (struct dp_responder *)responder)))
        dp_drop(worker, frame, fault);
    else
        dp_consume(worker, frame);
}
DP_BEHAVIOUR(dp_sim_server, receive)

void dp_responder_destroy(struct dp_responder *responder) {
    for (size_t i = 0; i < sizeof responder->exchanges / sizeof *responder->exchanges; i++) {
        for (struct dp_exchange *exchange; (exchange = responder->exchanges[i]); free(exchange))
            responder->exchanges[i] = exchange->next;
    }
}
