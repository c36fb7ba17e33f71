#include "balance/probing.h"

#include <math.h>

/* A service's turn has up to PROBES_A_TURN, and the router sends up to twice as many at once. */
enum { PROBES_A_TURN = 16 };
/* Probes a second. A small router gets its first verdicts at once, and a round that has started
 * late catches up. */
#define LEAST_RATE 1000.0
#define HEADROOM 1.25
/* A timer that is later than this shows that answers may be waiting unread. */
#define STALL (20 * DP_MILLISECOND)
/* The chance that lost input explains a whole miss. */
#define FALSE_MISS 0.001

/* The other workers are taken to receive as much as this one. */
static struct dp_input_counts count_input(const struct dp_worker *worker,
                                          const struct dp_prober *prober) {
    struct dp_input_counts counts = {.lost = dp_input_losses(worker), .stalls = prober->stalls};
    for (size_t i = 0; i < worker->port_count; i++)
        counts.received += worker->ports[i].received * worker->worker_count;
    return counts;
}

/* The weight of a miss, if the answer would have come between these counts. */
static uint8_t weigh_input(struct dp_input_counts from, struct dp_input_counts to) {
    double lost = (double)(to.lost - from.lost), received = (double)(to.received - from.received);
    if (!lost)
        return to.stalls == from.stalls ? DP_WHOLE_MISS : DP_WHOLE_MISS / 2;
    double weight = DP_WHOLE_MISS * log(lost / (lost + received)) / log(FALSE_MISS);
    return (uint8_t)fmax(DP_LEAST_MISS, fmin(weight, DP_WHOLE_MISS / 2));
}

struct output_counts {
    uint64_t congested, unresolved;
};

/* A link that is down and a neighbour that does not answer are not among these: they do show that
 * the server is out of reach. */
static struct output_counts count_output(const struct dp_worker *worker) {
    struct output_counts counts = {0};
    for (const struct dp_drop_count *one = worker->drops; one < worker->drops + DP_MAX_REASONS;
         one++) {
        if (!one->count)
            continue;
        if (!strcmp(one->reason, "port_full") || !strcmp(one->reason, "port_refused") ||
            !strcmp(one->reason, "no_buffer"))
            counts.congested += one->count;
        else if (!strcmp(one->reason, "neighbour_queue_full"))
            counts.unresolved += one->count;
    }
    return counts;
}

/* A neighbour's queue that is full again at the next probe shows that the neighbour is silent. */
static uint8_t weigh_output(struct output_counts from, struct output_counts to) {
    return to.congested != from.congested     ? DP_LEAST_MISS
           : to.unresolved != from.unresolved ? DP_WHOLE_MISS / 2
                                              : DP_WHOLE_MISS;
}

static void note_stall(const struct dp_worker *worker, struct dp_prober *prober,
                       const struct dp_timer *timer) {
    prober->stalls += worker->now > timer->deadline + STALL;
}

static void set_rate(struct dp_probing *probing, double rate) {
    probing->prober->rate += rate - probing->rate;
    probing->rate = rate;
}

static double rate_of(const struct dp_service *service) {
    return (double)service->listed_count * DP_SECOND / (double)dp_probe_interval(service);
}

/* `before` is NULL for the head of the queue. */
static void enqueue(struct dp_probing *probing, struct dp_probing *before) {
    struct dp_prober *prober = probing->prober;
    struct dp_probing **link = before ? &before->behind : &prober->first;
    probing->before = before;
    probing->behind = *link;
    *(*link ? &(*link)->before : &prober->last) = probing;
    *link = probing;
    probing->queued = true;
}

static void dequeue(struct dp_probing *probing) {
    struct dp_prober *prober = probing->prober;
    *(probing->before ? &probing->before->behind : &prober->first) = probing->behind;
    *(probing->behind ? &probing->behind->before : &prober->last) = probing->before;
    probing->queued = false;
}

/* Returns how many servers it has probed. They are sent at once, to see whether they leave. */
static size_t take_turn(struct dp_worker *worker, struct dp_service *service) {
    struct dp_probing *probing = &service->probing;
    struct dp_input_counts input = count_input(worker, probing->prober);
    uint8_t weight = weigh_input(probing->input, input);
    if (!probing->next) {
        probing->former_weight = weight;
        probing->input = input;
        probing->round_start = worker->now;
    }
    weight = weight < probing->former_weight ? weight : probing->former_weight;

    size_t left = service->listed_count - probing->next;
    size_t count = left < PROBES_A_TURN ? left : PROBES_A_TURN;
    const uint16_t *ids = service->by_sid + probing->next;
    struct output_counts output = count_output(worker);
    for (size_t i = 0; i < count; i++)
        dp_check(worker, service, &service->servers[ids[i]], weight);
    dp_run(worker);
    weight = weigh_output(output, count_output(worker));
    for (size_t i = 0; i < count; i++) {
        struct dp_checks *checks = &service->servers[ids[i]].checks;
        checks->weight = weight < checks->weight ? weight : checks->weight;
    }
    probing->next = count < left ? probing->next + (uint32_t)count : 0;
    worker->calling |= service->changed;
    return count;
}

static void take_turns(struct dp_worker *worker, struct dp_prober *prober) {
    double gap = DP_SECOND / fmax(LEAST_RATE, HEADROOM * prober->rate);
    uint64_t lead = (uint64_t)(PROBES_A_TURN * gap);
    prober->busy_until = prober->busy_until > worker->now ? prober->busy_until : worker->now;
    while (prober->first && prober->busy_until <= worker->now + lead) {
        struct dp_probing *probing = prober->first;
        struct dp_service *service = DP_CONTAINER(probing, struct dp_service, probing);
        dequeue(probing);
        prober->busy_until += (uint64_t)ceil((double)take_turn(worker, service) * gap);
        if (probing->next) {
            enqueue(probing, prober->last);
        } else {
            uint64_t due = probing->round_start + dp_probe_interval(service);
            dp_timer_set(&worker->timers, &probing->timer, due > worker->now ? due : worker->now);
        }
    }
    if (prober->first)
        dp_timer_set(&worker->timers, &prober->timer, prober->busy_until - lead);
}

static void go_on(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_prober *prober = DP_CONTAINER(timer, struct dp_prober, timer);
    note_stall(worker, prober, timer);
    take_turns(worker, prober);
}

static void start_round(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_service *service = DP_CONTAINER(timer, struct dp_service, probing.timer);
    struct dp_prober *prober = service->probing.prober;
    if (worker->replaying)
        return;
    note_stall(worker, prober, timer);
    set_rate(&service->probing, rate_of(service));
    enqueue(&service->probing, prober->last);
    if (!prober->timer.place)
        take_turns(worker, prober);
}

/* A round goes on where the former configuration's was, or frequent changes would hold it up. */
void dp_probing_start(struct dp_worker *worker, struct dp_service *service,
                      const struct dp_service *former) {
    struct dp_probing *probing = &service->probing;
    if (!probing->interval || !service->listed_count)
        return;
    probing->timer.fire = start_round;
    probing->prober->timer.fire = go_on;
    set_rate(probing, rate_of(service));
    if (!former || !(former->probing.queued || former->probing.timer.place)) {
        probing->input = count_input(worker, probing->prober);
        dp_timer_set(&worker->timers, &probing->timer, worker->now);
        return;
    }
    probing->input = former->probing.input;
    probing->former_weight = former->probing.former_weight;
    probing->round_start = former->probing.round_start;
    probing->next = former->probing.next < service->listed_count ? former->probing.next : 0;
    uint64_t due = former->probing.timer.deadline, latest = worker->now + probing->interval;
    if (former->probing.queued)
        enqueue(probing, (struct dp_probing *)&former->probing);
    else
        dp_timer_set(&worker->timers, &probing->timer, due < latest ? due : latest);
}

void dp_probing_stop(struct dp_worker *worker, struct dp_service *service) {
    struct dp_probing *probing = &service->probing;
    dp_timer_stop(&worker->timers, &probing->timer);
    set_rate(probing, 0);
    if (probing->queued)
        dequeue(probing);
    if (!probing->prober->first)
        dp_timer_stop(&worker->timers, &probing->prober->timer);
}
