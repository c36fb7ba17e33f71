#include "balance/table.h"

#include <stdlib.h>

struct progress {
    uint32_t position, steps, credit, quota;
};

/* Walks on to the next bucket with room that lacks the server. False at the end of the walk. */
static bool claim(const struct dp_candidates *table, uint32_t until,
                  const struct dp_preference *preference, struct progress *walk) {
    while (walk->steps < table->buckets) {
        uint16_t *row = table->ids + (size_t)walk->position * table->width;
        walk->steps++;
        walk->position += preference->skip;
        walk->position -= walk->position >= table->buckets ? table->buckets : 0;
        if (row[until - 1] != DP_NO_SERVER)
            continue;
        while (*row != DP_NO_SERVER && *row != preference->server)
            row++;
        if (*row == DP_NO_SERVER) {
            *row = preference->server;
            return true;
        }
    }
    return false;
}

/* Returns the largest quota, which is what a turn costs. */
static uint32_t restart_credit(struct progress *walks, size_t count) {
    uint32_t most = 0;
    for (size_t i = 0; i < count; i++)
        most = walks[i].quota > most ? walks[i].quota : most;
    for (size_t i = 0; i < count; i++)
        walks[i].credit = most - 1;
    return most;
}

/* Algorithm 9. Turns come in proportion to the quotas, so that all servers finish together and a
 * change moves few buckets. */
bool dp_fill_by_turns(const struct dp_candidates *table, uint32_t from, uint32_t until,
                      const struct dp_preference *preferences, size_t count) {
    struct progress *walks = calloc(count, sizeof *walks);
    if (!walks)
        return false;
    for (size_t i = 0; i < count; i++)
        walks[i] =
            (struct progress){.position = preferences[i].offset, .quota = preferences[i].quota};
    for (size_t bucket = 0; bucket < table->buckets; bucket++)
        for (size_t column = from; column < until; column++)
            table->ids[bucket * table->width + column] = DP_NO_SERVER;

    size_t vacant = (size_t)table->buckets * (until - from);
    for (uint32_t cost = restart_credit(walks, count); vacant && cost;) {
        bool exhausted = false;
        for (size_t i = 0; i < count && vacant; i++) {
            if ((walks[i].credit += walks[i].quota) < cost)
                continue;
            walks[i].credit -= cost;
            if (claim(table, until, &preferences[i], &walks[i])) {
                vacant--;
            } else {
                walks[i].quota = 0;
                exhausted = true;
            }
        }
        if (exhausted)
            cost = restart_credit(walks, count);
    }
    free(walks);
    return true;
}

/* 2^32 times -log2(draw / 2^64), in integers so that every CPU agrees. */
static uint64_t cost_of(uint64_t draw, const uint64_t *logarithms) {
    int zeros = __builtin_clzll(draw | 1);
    uint64_t fraction = (draw | 1) << zeros << 1;
    const uint64_t *pair = logarithms + (fraction >> 56);
    return ((uint64_t)(zeros + 1) << 32) - pair[0] -
           ((pair[1] - pair[0]) * (fraction << 8 >> 32) >> 32);
}

void dp_fill_by_scores(const struct dp_candidates *table, const struct dp_bidder *bidders,
                       size_t count, const uint64_t *logarithms) {
    for (uint64_t bucket = 0; bucket < table->buckets; bucket++) {
        uint64_t costs[DP_MAX_CANDIDATES + 1], weights[DP_MAX_CANDIDATES + 1];
        uint16_t best[DP_MAX_CANDIDATES + 1];
        size_t held = 0;
        for (const struct dp_bidder *one = bidders; one < bidders + count; one++) {
            uint64_t draw =
                dp_mix(dp_mix(bucket ^ one->seeds[0], DP_GOLDEN) ^ one->seeds[1], DP_GOLDEN);
            uint64_t cost = cost_of(draw, logarithms);
            size_t at = held;
            for (; at && cost * weights[at - 1] < costs[at - 1] * one->weight; at--) {
                costs[at] = costs[at - 1];
                weights[at] = weights[at - 1];
                best[at] = best[at - 1];
            }
            costs[at] = cost;
            weights[at] = one->weight;
            best[at] = one->server;
            held += held < table->width;
        }
        memcpy(table->ids + bucket * table->width, best, held * sizeof *best);
    }
}

/* Algorithm 10, but a bucket that does not change forgets nothing. */
void dp_history_push(uint16_t *history, uint32_t columns, uint32_t depth,
                     const struct dp_candidates *table, const bool *kept) {
    for (size_t bucket = 0; bucket < table->buckets; bucket++) {
        for (size_t column = 0; column < columns; column++, history += depth) {
            uint16_t cell[DP_MAX_HISTORY] = {DP_NO_SERVER};
            size_t count = 0;
            if (column < table->width)
                cell[count++] = table->ids[bucket * table->width + column];
            for (size_t age = 0; age < depth && count < depth; age++)
                if (history[age] != DP_NO_SERVER && history[age] != cell[0] && kept[history[age]])
                    cell[count++] = history[age];
            for (size_t age = 0; age < depth; age++)
                history[age] = age < count ? cell[age] : DP_NO_SERVER;
        }
    }
}

void dp_history_hold(uint16_t *history, uint32_t depth, const uint16_t *former,
                     uint32_t former_depth, const struct dp_candidates *table, const bool *down) {
    for (size_t bucket = 0; bucket < table->buckets; bucket++, history += depth) {
        size_t count = 1;
        history[0] = table->width ? table->ids[bucket] : DP_NO_SERVER;
        for (size_t age = 1; age <= former_depth && count < depth; age++) {
            uint16_t id = former[bucket * former_depth + age % former_depth];
            if (id != DP_NO_SERVER && id != history[0] && down[id])
                history[count++] = id;
        }
        while (count < depth)
            history[count++] = DP_NO_SERVER;
    }
}
