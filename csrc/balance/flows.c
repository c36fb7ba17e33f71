#include "balance/flows.h"

#include <stdlib.h>

/* The sweep visits every bucket this often, long before a 16-bit time could wrap. */
enum { SWEEP_SECONDS = 16, SWEEPS_A_SECOND = 8 };

static void sweep(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_flows *flows = DP_CONTAINER(timer, struct dp_flows, sweep);
    uint16_t now = dp_flow_clock(worker);
    for (size_t left = flows->bucket_count / (SWEEP_SECONDS * SWEEPS_A_SECOND) + 1; left--;) {
        struct dp_flow_bucket *bucket = &flows->buckets[flows->hand];
        flows->hand = flows->hand + 1 == flows->bucket_count ? 0 : flows->hand + 1;
        for (size_t way = 0; way < DP_FLOW_WAYS; way++) {
            if (bucket->tags[way] && dp_flow_expired(&bucket->flows[way], now)) {
                bucket->tags[way] = 0;
                flows->count--;
            }
        }
    }
    if (flows->count)
        dp_timer_set(&worker->timers, timer, worker->now + DP_SECOND / SWEEPS_A_SECOND);
}

struct dp_flows *dp_flows_new(size_t capacity) {
    struct dp_flows *flows = calloc(1, sizeof *flows);
    if (!flows)
        return NULL;
    /* Half full at capacity, when both buckets of a new flow are seldom full. */
    flows->bucket_count = (uint32_t)(capacity * 2 / DP_FLOW_WAYS + 1);
    flows->buckets = dp_map(flows->bucket_count * sizeof *flows->buckets);
    flows->capacity = capacity;
    flows->sweep.fire = sweep;
    if (flows->buckets)
        return flows;
    free(flows);
    return NULL;
}

void dp_flows_free(struct dp_flows *flows) {
    dp_unmap(flows->buckets, flows->bucket_count * sizeof *flows->buckets);
    free(flows);
}

struct dp_flow *dp_flow_add(struct dp_worker *worker, struct dp_flows *flows, uint64_t hash,
                            bool established) {
    struct dp_flow_bucket *buckets[] = {dp_flow_home(flows, hash), dp_flow_refuge(flows, hash)};
    struct dp_flow *chosen = NULL;
    uint32_t *chosen_tag = NULL;
    uint16_t now = dp_flow_clock(worker);
    for (size_t i = 0; i < 2 * DP_FLOW_WAYS; i++) {
        struct dp_flow *flow = &buckets[i / DP_FLOW_WAYS]->flows[i % DP_FLOW_WAYS];
        uint32_t *tag = &buckets[i / DP_FLOW_WAYS]->tags[i % DP_FLOW_WAYS];
        bool vacant = *tag ? dp_flow_expired(flow, now) : flows->count < flows->capacity;
        if (vacant || (established && !chosen && *tag && !flow->established)) {
            chosen = flow;
            chosen_tag = tag;
        }
        if (vacant)
            break;
    }
    if (!chosen) {
        flows->untracked++;
        return NULL;
    }
    flows->count += !*chosen_tag;
    *chosen_tag = dp_flow_tag(hash);
    if (!flows->sweep.place)
        dp_timer_set(&worker->timers, &flows->sweep, worker->now + DP_SECOND);
    return chosen;
}
