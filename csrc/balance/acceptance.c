/* An agent's decisions: algorithms 7, 8 and 11. */
#include "balance/connection.h"

/* The threshold moves when, of a window's offers, more than 60% or fewer than 40% were accepted. */
enum { WINDOW = 50, TOO_MANY = 30, TOO_FEW = 20 };
/* It falls at once when it has been more than SLACK above twice the load for a LULL. */
enum { SLACK = 8 };
#define LULL (2 * DP_SECOND)
/* A chain leaves its later instances idle, so a share of acceptances says nothing there. */
enum { CHAIN_THRESHOLD = 2 };
/* From this load on, winning one offer earns a server the next few. */
enum { CROWDED = 4, CREDIT = 4 };
enum { SYNS_TO_SEEM_DOWN = 3 };
#define PATIENCE (DP_SECOND / 2)

static struct dp_tally *tally_of(const struct dp_application *application) {
    return &application->agents->tallies[application->id];
}

static uint32_t read_load(const struct dp_worker *worker,
                          const struct dp_application *application) {
    struct dp_signal *signal = application->signal;
    if (!signal->read)
        return tally_of(application)->busy + dp_recent_handshakes(worker, tally_of(application));
    if (worker->now >= signal->stale_at) {
        signal->read(signal);
        signal->stale_at = worker->now + signal->lifetime;
    }
    return signal->value;
}

/* A flood or a surge leaves a threshold that would take thousands of offers to step down. */
static void forget_surge(const struct dp_worker *worker, struct dp_tally *tally, uint32_t load) {
    if (tally->threshold <= 2 * (uint64_t)load + SLACK)
        tally->needed_at = worker->now;
    else if (worker->now - tally->needed_at > LULL)
        tally->threshold = load + 1;
}

uint32_t dp_application_load(const struct dp_worker *worker,
                             const struct dp_application *application) {
    uint32_t load = read_load(worker, application);
    if (application->dynamic)
        forget_surge(worker, tally_of(application), load);
    return load;
}

/* Unlike algorithm 8 it stops at 1: an idle server that passed offers on would undo the weights. */
static void adapt(struct dp_tally *tally, bool accepted) {
    tally->acceptances += accepted;
    if (++tally->attempts < WINDOW)
        return;
    tally->threshold += tally->acceptances < TOO_FEW;
    tally->threshold -= tally->acceptances > TOO_MANY && tally->threshold > 1;
    tally->attempts = tally->acceptances = 0;
}

/* By (load + 1) / weight. Those that have given no load come last, and in a tie the later wins. */
size_t dp_least_loaded(const struct dp_message *offer) {
    size_t best = offer->count;
    uint64_t least_load = 1, its_weight = 0;
    for (size_t i = offer->count; i--;) {
        const struct dp_candidate *one = &offer->loads->candidates[i];
        uint64_t load = one->load == DP_UNKNOWN_LOAD ? UINT32_MAX : be16toh(one->load) + 1u;
        uint64_t weight = be16toh(one->weight);
        if (load * its_weight < least_load * weight) {
            best = i;
            least_load = load;
            its_weight = weight;
        }
    }
    return best;
}

/* Servers that work on many connections at once are never idle, so every offer would visit all its
 * candidates. But one that was the least loaded a moment ago is likely to be so again. */
static bool is_least_loaded(struct dp_tally *tally, const struct dp_message *offer, uint32_t load) {
    struct dp_candidate *own = &offer->loads->candidates[offer->position];
    load = load < DP_UNKNOWN_LOAD ? load : DP_UNKNOWN_LOAD - 1;
    own->load = htobe16((uint16_t)load);
    bool leads = dp_least_loaded(offer) == offer->position;
    if (offer->flags & DP_RETURNED || (leads && offer->last)) {
        tally->winning_load = (uint16_t)load;
        tally->credit = load >= CROWDED ? CREDIT : 0;
    } else if (!load || (leads && tally->credit && load <= tally->winning_load)) {
        tally->credit -= !!tally->credit;
    } else {
        return false;
    }
    own->load = DP_UNKNOWN_LOAD; /* in case the application refuses it */
    return true;
}

bool dp_accepts(const struct dp_worker *worker, const struct dp_application *application,
                const struct dp_message *offer) {
    if (offer->loads)
        return is_least_loaded(tally_of(application), offer,
                               dp_application_load(worker, application));
    bool in_chain = offer->task == DP_OFFER_CHAIN;
    if (offer->flags & DP_RETURNED || (offer->last && !in_chain))
        return true;
    struct dp_tally *tally = tally_of(application);
    uint32_t load = dp_application_load(worker, application);
    bool idle = load < (in_chain && application->dynamic ? CHAIN_THRESHOLD : tally->threshold);
    if (offer->last) {
        tally->arrivals++;
        tally->found_full += !idle;
        tally->found_empty += !load;
    } else if (application->dynamic && !in_chain) {
        adapt(tally, idle);
    }
    return idle || offer->last;
}

void dp_note_syn(const struct dp_worker *worker, struct dp_tally *tally) {
    if (tally->unanswered < SYNS_TO_SEEM_DOWN && ++tally->unanswered == SYNS_TO_SEEM_DOWN) {
        tally->down_from = worker->now + PATIENCE;
        tally->trial_at = tally->down_from + DP_SECOND;
    }
}

bool dp_seems_down(const struct dp_worker *worker, const struct dp_application *application) {
    struct dp_tally *tally = tally_of(application);
    if (!worker->ports[worker->actions[application->action].port].up)
        return true;
    if (tally->unanswered < SYNS_TO_SEEM_DOWN || worker->now < tally->down_from)
        return false;
    if (worker->now < tally->trial_at)
        return true;
    tally->trial_at = worker->now + DP_SECOND;
    return false;
}

/* The balancer asks several times a second, which is the window's clock. After a pause, this
 * instance has not been the last meanwhile. Overflow comes in bursts, which find even an instance
 * full that is seldom used; so one that asks to grow must also have been busy. */
unsigned dp_scaling_wish(const struct dp_worker *worker, const struct dp_application *application) {
    struct dp_tally *tally = tally_of(application);
    bool fresh = !tally->asked_at || worker->now - tally->asked_at > DP_SECOND;
    tally->asked_at = worker->now;
    tally->looks++;
    tally->seen_busy += !!dp_application_load(worker, application);
    if (!fresh && worker->now - tally->window_start < application->window)
        return 0;
    float arrivals = (float)tally->arrivals;
    bool full = (float)tally->found_full > application->grow_above * arrivals &&
                (float)tally->seen_busy > application->grow_above * (float)tally->looks;
    bool empty =
        !tally->arrivals || (float)tally->found_empty > application->shrink_above * arrivals;
    tally->window_start = worker->now;
    tally->arrivals = tally->found_full = tally->found_empty = tally->looks = tally->seen_busy = 0;
    return fresh ? 0 : full ? DP_GROW : empty ? DP_SHRINK : 0;
}
