#include "balance/bypass.h"

/* A forged ACK can overtake the SYN-ACK, but that then cancels the sign at once. */
enum { ENOUGH_SIGNS = 3 };
#define SETTLED (DP_SECOND / 2)
/* The balancers send no clients to a server that is bypassed, so those signs must lapse. */
#define LAPSED (30 * DP_SECOND)
/* What follows a SYN-ACK in a health check may come for this long. */
#define CHECK_TIME (2 * DP_SECOND)

static bool shows(const struct dp_worker *worker, const struct dp_bypass *bypass) {
    return bypass->signs >= ENOUGH_SIGNS && worker->now - bypass->first >= SETTLED &&
           worker->now - bypass->last < LAPSED;
}

bool dp_is_bypassed(struct dp_worker *worker, const struct dp_application *application) {
    struct dp_tally *tally = &application->agents->tallies[application->id];
    bool bypassed = shows(worker, &tally->by_probes) || shows(worker, &tally->by_clients);
    if (bypassed != tally->bypassed) {
        tally->bypassed = bypassed;
        application->agents->changed = worker->calling = true;
    }
    return bypassed;
}

void dp_note_answer(struct dp_worker *worker, const struct dp_application *application,
                    bool to_client) {
    struct dp_tally *tally = &application->agents->tallies[application->id];
    if (to_client)
        tally->by_clients.signs = 0;
    else
        tally->by_probes = (struct dp_bypass){.answered_at = worker->now + 1};
    dp_is_bypassed(worker, application);
}

void dp_note_bypass(struct dp_worker *worker, const struct dp_application *application,
                    struct dp_bypass *bypass) {
    if (bypass->answered_at && worker->now < bypass->answered_at + CHECK_TIME)
        return;
    if (!bypass->signs || worker->now - bypass->last >= LAPSED)
        *bypass = (struct dp_bypass){.first = worker->now};
    bypass->signs += bypass->signs < ENOUGH_SIGNS;
    bypass->last = worker->now;
    dp_is_bypassed(worker, application);
}
