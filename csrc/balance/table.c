#include "balance/balance.h"

#include <stdlib.h>

/* Servers take turns, each claiming the next free bucket of its permutation. Turns come in
 * proportion to the quotas, so that all finish together and a change moves few buckets. */
bool dp_maglev_fill(uint16_t *table, uint32_t buckets, const struct dp_preference *preferences,
                    size_t count) {
    struct {
        uint32_t position, credit;
    } *progress = calloc(count, sizeof *progress);
    if (!progress)
        return false;
    uint32_t rounds = 0;
    for (size_t i = 0; i < count; i++) {
        progress[i].position = preferences[i].offset;
        rounds = preferences[i].quota > rounds ? preferences[i].quota : rounds;
    }
    for (size_t i = 0; i < count; i++)
        progress[i].credit = rounds - 1;
    for (uint32_t bucket = 0; bucket < buckets; bucket++)
        table[bucket] = DP_MAX_SERVERS;

    for (uint32_t round = 0; round < rounds; round++) {
        for (size_t i = 0; i < count; i++) {
            progress[i].credit += preferences[i].quota;
            if (progress[i].credit < rounds)
                continue;
            progress[i].credit -= rounds;
            uint32_t position = progress[i].position;
            while (table[position] != DP_MAX_SERVERS) {
                position += preferences[i].skip;
                position -= position >= buckets ? buckets : 0;
            }
            table[position] = preferences[i].server;
            progress[i].position = position;
        }
    }
    free(progress);
    return true;
}
