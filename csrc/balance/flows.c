#include "balance/flows.h"

#include <stdlib.h>

/* The sweep visits every bucket this often, long before a 16-bit time could wrap. */
enum { SWEEP_SECONDS = 16, SWEEPS_A_SECOND = 8 };
enum { EVICTION_REACH = 32 }; /* buckets */
enum { ONLY_EXPIRED = -1 };

void dp_flow_remove(struct dp_flows *flows, struct dp_flow *flow) {
    size_t index = dp_flow_index(flows, flow);
    if (flows->review)
        flows->review(flows, flow, 0, true);
    flows->buckets[index / DP_FLOW_WAYS].tags[index % DP_FLOW_WAYS] = 0;
    flows->count--;
    flows->in_state[flow->state]--;
}

/* Frees a way whose flow has expired, or has that state. */
static bool evict(struct dp_flows *flows, struct dp_flow_bucket *bucket, uint16_t now, int state) {
    for (size_t way = 0; way < DP_FLOW_WAYS; way++) {
        struct dp_flow *flow = &bucket->flows[way];
        if (bucket->tags[way] && (dp_flow_expired(flow, now) || flow->state == state)) {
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
        while (evict(flows, bucket, now, ONLY_EXPIRED))
            continue;
        for (size_t way = 0; flows->review && way < DP_FLOW_WAYS; way++)
            if (bucket->tags[way])
                flows->review(flows, &bucket->flows[way], now, false);
        flows->hand = flows->hand + 1 == flows->bucket_count ? 0 : flows->hand + 1;
    }
    if (flows->count)
        dp_timer_set(&worker->timers, timer, worker->now + DP_SECOND / SWEEPS_A_SECOND);
}

static size_t marks_size(const struct dp_flows *flows) {
    return (size_t)flows->bucket_count * DP_FLOW_WAYS * sizeof *flows->marks;
}

struct dp_flows *dp_flows_new(size_t capacity, bool with_marks) {
    struct dp_flows *flows = calloc(1, sizeof *flows);
    if (!flows)
        return NULL;
    /* Half full at capacity, when both buckets of a new flow are seldom full. */
    flows->bucket_count = (uint32_t)(capacity * 2 / DP_FLOW_WAYS + 1);
    flows->buckets = dp_pages(flows->bucket_count * sizeof *flows->buckets);
    flows->capacity = capacity;
    flows->sweep.fire = sweep;
    flows->marks = with_marks ? dp_pages(marks_size(flows)) : NULL;
    if (flows->buckets && (flows->marks || !with_marks))
        return flows;
    dp_flows_free(flows);
    return NULL;
}

void dp_flows_free(struct dp_flows *flows) {
    dp_free_pages(flows->buckets, flows->bucket_count * sizeof *flows->buckets);
    dp_free_pages(flows->marks, marks_size(flows));
    free(flows);
}

struct dp_flow *dp_flow_claim(struct dp_worker *worker, struct dp_flows *flows,
                              struct dp_flow_bucket *bucket, uint32_t tag,
                              enum dp_flow_state state) {
    if (!flows->sweep.place)
        dp_timer_set(&worker->timers, &flows->sweep, worker->now + DP_SECOND);
    for (size_t way = 0; way < DP_FLOW_WAYS && flows->count < flows->capacity; way++) {
        if (!bucket->tags[way]) {
            bucket->tags[way] = tag;
            flows->count++;
            flows->in_state[state]++;
            bucket->flows[way] = (struct dp_flow){.state = state};
            return &bucket->flows[way];
        }
    }
    return NULL;
}

static bool is_full(const struct dp_flow_bucket *bucket) {
    for (size_t way = 0; way < DP_FLOW_WAYS; way++)
        if (!bucket->tags[way])
            return false;
    return true;
}

/* Tries to make room for a flow with these buckets. While they have a free way, any flow's place
 * will do: a hand goes round the table, so that a flood's entries last equally long. */
static bool make_room(struct dp_flows *flows, struct dp_flow_bucket *home,
                      struct dp_flow_bucket *alternate, uint16_t now, int state) {
    if (state != ONLY_EXPIRED && !flows->in_state[state])
        return false;
    if (is_full(home) && is_full(alternate))
        return evict(flows, home, now, state) || evict(flows, alternate, now, state);
    if (state == ONLY_EXPIRED)
        return evict(flows, home, now, state);
    for (size_t left = EVICTION_REACH; left--;) {
        struct dp_flow_bucket *bucket = &flows->buckets[flows->eviction_hand++];
        flows->eviction_hand %= flows->bucket_count;
        if (evict(flows, bucket, now, state))
            return true;
    }
    return false;
}

struct dp_flow *dp_flow_add(struct dp_worker *worker, struct dp_flows *flows, uint64_t hash,
                            enum dp_flow_state state) {
    struct dp_flow_bucket *home = dp_flow_home(flows, hash),
                          *alternate = dp_flow_alternate_bucket(flows, hash);
    uint32_t tag = dp_flow_tag(hash);
    struct dp_flow *flow;
    if ((flow = dp_flow_claim(worker, flows, home, tag, state)) ||
        (flow = dp_flow_claim(worker, flows, alternate, tag, state)))
        return flow;

    /* The more numerous kind gives way, so that a flood of either leaves room for the other. */
    uint16_t now = dp_flow_clock(worker);
    bool unproven_first = flows->in_state[DP_FLOW_UNPROVEN] > flows->in_state[DP_FLOW_NEW];
    bool any_kind = state != DP_FLOW_NEW;
    if (make_room(flows, home, alternate, now, ONLY_EXPIRED) ||
        (unproven_first && make_room(flows, home, alternate, now, DP_FLOW_UNPROVEN)) ||
        (any_kind && make_room(flows, home, alternate, now, DP_FLOW_NEW)) ||
        (any_kind && !unproven_first && make_room(flows, home, alternate, now, DP_FLOW_UNPROVEN)))
        return dp_flow_claim(worker, flows, is_full(home) ? alternate : home, tag, state);
    flows->untracked++;
    return NULL;
}
