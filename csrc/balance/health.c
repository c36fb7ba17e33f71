/* A balancer's verdicts on its servers, and its questions to their agents. */
#include "balance/probing.h"

/* Neighbour discovery asks for the third time after two seconds. */
#define FIRST_PATIENCE (5 * DP_SECOND / 2)
#define QUESTION_INTERVAL (DP_SECOND / 4)
/* Between the first questions of successive services. */
#define QUESTION_OFFSET (100 * DP_MICROSECOND)

static void set_health(struct dp_worker *worker, struct dp_service *service,
                       struct dp_server *server, enum dp_health health) {
    if (server->health != health) {
        __atomic_store_n(&server->health, health, __ATOMIC_RELAXED);
        dp_service_changed(worker, service);
    }
}

static void set_missing(struct dp_worker *worker, struct dp_service *service,
                        struct dp_server *server, bool missing) {
    if (server->checks.missing != missing) {
        server->checks.missing = missing;
        dp_service_changed(worker, service);
    }
}

static void judge(struct dp_worker *worker, struct dp_service *service, struct dp_server *server) {
    if (!server->checks.judged && !server->draining && !--service->unjudged)
        dp_service_changed(worker, service);
    server->checks.judged = true;
}

static uint8_t in_a_row(uint8_t count, bool again) {
    return again ? count + (count < UINT8_MAX) : 0;
}

static void count_miss(struct dp_worker *worker, struct dp_service *service,
                       struct dp_server *server) {
    struct dp_checks *checks = &server->checks;
    checks->misses = in_a_row(checks->misses, true);
    checks->silences = in_a_row(checks->silences, !checks->heard);
    checks->hits = 0;
    bool silent = checks->silences >= service->probing.fall;
    if (checks->misses >= service->probing.fall &&
        (checks->judged || !silent ||
         checks->silences * service->probing.interval >= FIRST_PATIENCE)) {
        judge(worker, service, server);
        set_health(worker, service, server, silent ? DP_SILENT : DP_REFUSING);
        /* A search can afford to wait for a host of which only the agent answers. Maglev cannot:
         * it would drop the flows of the server that has taken over. */
        if (checks->silences || (service->mode != DP_MAGLEV && !checks->refused))
            set_missing(worker, service, server, true);
    }
}

void dp_check(struct dp_worker *worker, struct dp_service *service, struct dp_server *server,
              uint8_t weight) {
    struct dp_checks *checks = &server->checks;
    uint8_t eighths = (uint8_t)(worker->now / (dp_probe_interval(service) / 8));
    /* The last probe has waited long for its turn, and this one has not. */
    if (checks->asked && !checks->served && !checks->refused &&
        (uint8_t)(eighths - checks->asked_at) < 4)
        return;
    dp_end_probe(worker, service, server);
    if (checks->served) {
        checks->misses = checks->silences = checks->parts = 0;
    } else if (checks->asked) {
        checks->silences = checks->heard ? 0 : checks->silences;
        weight = weight < checks->weight ? weight : checks->weight;
        checks->parts += checks->refused ? DP_WHOLE_MISS : weight;
        if (checks->parts >= DP_WHOLE_MISS) {
            checks->parts -= DP_WHOLE_MISS;
            count_miss(worker, service, server);
        }
    }
    checks->asked = true;
    checks->asked_at = eighths;
    checks->weight = DP_WHOLE_MISS;
    checks->served = checks->refused = checks->heard = checks->vetoed = false;
    checks->signs -= !!checks->signs;
    dp_send_probe(worker, service, server);
}

void dp_server_heard(struct dp_worker *worker, struct dp_service *service,
                     struct dp_server *server) {
    server->checks.heard = true;
    if (server->health == DP_SILENT)
        set_health(worker, service, server, DP_REFUSING);
}

void dp_probe_ended(struct dp_worker *worker, struct dp_service *service, struct dp_server *server,
                    enum dp_fault fault) {
    struct dp_checks *checks = &server->checks;
    dp_server_heard(worker, service, server);
    if (!checks->vetoed)
        checks->fault = !fault && service->carrier.key && !checks->signs ? DP_UNSIGNED : fault;
    checks->vetoed |= fault >= DP_BYPASSES_AGENT;
    if (checks->fault) {
        checks->refused = true;
        checks->served = false;
    } else {
        checks->hits += !checks->served && checks->hits < UINT8_MAX;
        checks->served = true;
        judge(worker, service, server);
        if (checks->hits >= service->probing.rise)
            set_health(worker, service, server, DP_SERVING);
    }
    if (checks->refused || server->health == DP_SERVING)
        set_missing(worker, service, server, false);
}

/* An agent learns only thus that it is the last of a chain, or that it drains, when no new
 * connection reaches it. */
static void ask(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_service *service = DP_CONTAINER(timer, struct dp_service, asking);
    bool again = service->mode == DP_CHAIN;
    if (worker->replaying)
        return;
    for (size_t i = 0; i < service->listed_count; i++) {
        const struct dp_server *server = &service->servers[service->by_sid[i]];
        bool drains = server->draining && !server->drained;
        if (drains || server == dp_chain_tail(service)) {
            struct dp_tuple tuple = dp_probe_tuple(service, server, service->port);
            dp_tell(worker, NULL, &service->carrier, server->sid,
                    dp_tag_for(drains ? DP_ASK_DRAINING : DP_ASK_TAIL, 0), &tuple);
            again = true;
        }
    }
    worker->calling |= service->changed;
    if (again)
        dp_timer_set(&worker->timers, timer, worker->now + QUESTION_INTERVAL);
}

static void inherit(struct dp_service *service, const struct dp_service *former) {
    for (size_t id = 0; id < service->server_count && id < former->server_count; id++) {
        struct dp_server *new = &service->servers[id];
        const struct dp_server *old = &former->servers[id];
        if (!new->listed || !old->listed || memcmp(new->sid, old->sid, sizeof new->sid))
            continue;
        new->drained = new->draining && old->drained;
        if (service->probing.interval) {
            new->health = old->health;
            new->checks = old->checks;
        }
        if (service->probing.exchanges && former->probing.exchanges)
            service->probing.exchanges[id] = former->probing.exchanges[id];
    }
}

void dp_service_start(struct dp_worker *worker, struct dp_service *service,
                      const struct dp_service *former) {
    if (former)
        inherit(service, former);
    for (size_t i = 0; service->probing.interval && i < service->listed_count; i++) {
        const struct dp_server *server = &service->servers[service->by_sid[i]];
        service->unjudged += !server->checks.judged && !server->draining;
    }
    dp_probing_start(worker, service, former);
    if (service->mode == DP_MAGLEV)
        return;
    /* The timer keeps its deadline, or frequent changes would hurry it or hold it up. */
    uint64_t offset = former ? 0 : service->probing.prober->started++ * QUESTION_OFFSET;
    service->asking.fire = ask;
    dp_timer_set(&worker->timers, &service->asking,
                 former && former->asking.place ? former->asking.deadline
                                                : worker->now + offset % QUESTION_INTERVAL);
}

void dp_service_stop(struct dp_worker *worker, struct dp_service *service) {
    dp_probing_stop(worker, service);
    dp_timer_stop(&worker->timers, &service->asking);
}

void dp_service_mark(struct dp_service *service, const char *marks) {
    service->awaited_count = 0;
    for (size_t id = 0; id < service->server_count; id++) {
        struct dp_server *server = &service->servers[id];
        server->closed = marks[id] & DP_MARK_CLOSED;
        server->draining = marks[id] & DP_MARK_DRAINING;
        server->drained &= server->draining;
        server->awaited = marks[id] & DP_MARK_AWAITED;
        service->awaited_count += server->awaited;
    }
}

void dp_service_set_unsure(struct dp_service *service, bool unsure) {
    bool may_lack_owner =
        unsure || (service->awaited_count && (service->pruned || service->depth == 1));
    service->unsure = unsure;
    service->sure_width = may_lack_owner ? 0 : service->width;
}

uint8_t dp_service_take_request(struct dp_service *service) {
    uint8_t request = service->request;
    service->request = 0;
    return request;
}

uint32_t dp_service_read(struct dp_service *service, struct dp_server_state *states) {
    service->changed = false;
    for (size_t id = 0; id < service->server_count; id++) {
        const struct dp_server *server = &service->servers[id];
        states[id] =
            (struct dp_server_state){server->health, server->drained, server->checks.missing,
                                     server->checks.fault, server->checks.status};
    }
    return service->unjudged;
}
