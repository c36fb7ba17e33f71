#include "balance/flows.h"

#include <stdlib.h>

/* The sweep visits every bucket this often, long before a 16-bit time could wrap. */
enum { SWEEP_SECONDS = 16, SWEEPS_A_SECOND = 8 };
enum { EVICTION_REACH = 8 };

void dp_flow_remove(struct dp_flows *flows, struct dp_flow *flow) {
    size_t index = dp_flow_index(flows, flow);
    if (flows->review)
        flows->review(flows, flow, 0, true);
    flows->buckets[index / DP_FLOW_WAYS].tags[index % DP_FLOW_WAYS] = 0;
    flows->count--;
}

/* Frees a way whose flow has expired or, with `or_new`, has not got past its first packet. */
static bool evict(struct dp_flows *flows, struct dp_flow_bucket *bucket, uint16_t now,
                  bool or_new) {
    for (size_t way = 0; way < DP_FLOW_WAYS; way++) {
        struct dp_flow *flow = &bucket->flows[way];
        if (bucket->tags[way] &&
            (dp_flow_expired(flow, now) || (or_new && flow->state == DP_FLOW_NEW))) {
            dp_flow_remove(flows, flow);
            return true;
        }
    }
    return false;
}

static void sweep(struct dp_worker *worker, struct dp_timer *timer) {
    struct dp_flows *flows = DP_CONTAINER(timer, struct dp_flows, sweep);
    uint16_t now = dp_flow_clock(worker);
    for (size_t left = flows->bucket_count / (SWEEP_SECONDS * SWEEPS_A_SECOND) + 1; left--;) {
        struct dp_flow_bucket *bucket = &flows->buckets[flows->hand];
        while (evict(flows, bucket, now, false))
            continue;
        for (size_t way = 0; flows->review && way < DP_FLOW_WAYS; way++)
            if (bucket->tags[way])
                flows->review(flows, &bucket->flows[way], now, false);
        flows->hand = flows->hand + 1 == flows->bucket_count ? 0 : flows->hand + 1;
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

struct dp_flow *dp_flow_claim(struct dp_worker *worker, struct dp_flows *flows,
                              struct dp_flow_bucket *bucket, uint32_t tag) {
    if (!flows->sweep.place)
        dp_timer_set(&worker->timers, &flows->sweep, worker->now + DP_SECOND);
    for (size_t way = 0; way < DP_FLOW_WAYS && flows->count < flows->capacity; way++) {
        if (!bucket->tags[way]) {
            bucket->tags[way] = tag;
            flows->count++;
            return &bucket->flows[way];
        }
    }
    return NULL;
}

struct dp_flow *dp_flow_add(struct dp_worker *worker, struct dp_flows *flows, uint64_t hash,
                            bool established) {
    struct dp_flow_bucket *home = dp_flow_home(flows, hash), *refuge = dp_flow_refuge(flows, hash);
    uint32_t tag = dp_flow_tag(hash);
    uint16_t now = dp_flow_clock(worker);
    /* At capacity any flow's place will do, so the buckets behind the home are tried too. */
    size_t start = (size_t)(home - flows->buckets);
    for (size_t i = 0; flows->count == flows->capacity && i < (established ? EVICTION_REACH : 1);
         i++)
        evict(flows, &flows->buckets[(start + i) % flows->bucket_count], now, established);

    struct dp_flow *flow;
    if ((flow = dp_flow_claim(worker, flows, home, tag)) ||
        (flow = dp_flow_claim(worker, flows, refuge, tag)))
        return flow;
    if (evict(flows, home, now, established))
        return dp_flow_claim(worker, flows, home, tag);
    flows->untracked++;
    return NULL;
}
