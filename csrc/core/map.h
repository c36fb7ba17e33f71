/* Maps and counters: the state of plugins. Keys and values are 64-bit words. A number takes one, in
 * the host's byte order, and a `union dp_address` two. */
#pragma once
#include "core/workers.h"

enum { DP_MAP_WORDS = 16, DP_COUNTER_STRIDE = 8 };

struct dp_map_node {
    uint64_t stamp; /* its entry's, or an earlier one */
    uint32_t entry;
};

/* One thread at a time may change it. An entry is a stamp, a key and a value, and never moves. The
 * stamp is 1 more than the time of the last write, or 0 in a free entry. */
struct dp_shard {
    uint64_t *slots; /* half of a hash, then an entry's number from 1; probed linearly */
    uint64_t *entries;
    uint32_t mask, stride, key_words, value_words;
    uint64_t timeout;
    uint32_t capacity, count, used, free;
    uint64_t full; /* writes that it has refused */
    uint64_t secret[DP_MAP_WORDS];
    struct dp_map_node *heap; /* the oldest first; NULL if nothing expires */
    bool *in_heap;
    uint32_t heap_count;
};

struct dp_map {
    struct dp_shard *shards[DP_MAX_WORKERS]; /* by worker; all the same one unless it is per flow */
};

/* Each worker, and then Python, has a cache line. */
struct dp_counter {
    uint64_t parts[264];
};

/* A `timeout` of 0 is none. */
struct dp_shard *dp_shard_new(uint32_t capacity, uint64_t timeout, uint32_t key_words,
                              uint32_t value_words, const uint64_t *secret);
void dp_shard_free(struct dp_shard *shard);

/* Removes what has expired, and counts the rest. */
uint32_t dp_shard_count(struct dp_shard *shard, uint64_t now);

/* Copies what fits. The words in the bit mask, counted from the key's first, become doubles. */
void dp_shard_copy(struct dp_shard *to, const struct dp_shard *from, uint32_t to_double,
                   uint64_t now);

enum dp_map_verb { DP_MAP_GET, DP_MAP_SET, DP_MAP_ADD, DP_MAP_REMOVE, DP_MAP_LIST };

/* Python's rows of keys, values and stamps. A row's stamp is raised to that of the entry that was
 * found or written. A listing fills them from the entry `first` on. */
struct dp_map_job {
    enum dp_map_verb verb;
    size_t count;
    uint64_t *keys, *values, *stamps;
    uint64_t now;
    uint32_t doubles; /* a bit for each word of a value that is one */
    uint32_t first;
};

void dp_shard_work(struct dp_shard *shard, const struct dp_map_job *job);

uint64_t dp_counter_value(const struct dp_counter *counter);

/* C only. */
_Static_assert(sizeof(struct dp_counter) == (DP_MAX_WORKERS + 1) * DP_COUNTER_STRIDE * 8, "");

/* These take the key's size in words, so that a constant one unrolls their loops. */
DP_INLINE uint32_t dp_shard_hash(const struct dp_shard *shard, const uint64_t *key, size_t words) {
    uint64_t sum = 0;
#pragma GCC unroll 8
    for (size_t i = 0; i < words; i += 2)
        sum += dp_mix(key[i] ^ shard->secret[i],
                      (i + 1 < words ? key[i + 1] : 0) ^ shard->secret[i + 1]);
    return (uint32_t)(dp_mix(sum, DP_GOLDEN) >> 32);
}

DP_INLINE uint64_t *dp_shard_entry(const struct dp_shard *shard, uint32_t number) {
    return shard->entries + (size_t)(number - 1) * shard->stride;
}

/* The key's entry, which may have expired, or NULL. */
DP_INLINE uint64_t *dp_shard_probe(const struct dp_shard *shard, const uint64_t *key,
                                   size_t words) {
    uint32_t hash = dp_shard_hash(shard, key, words);
    uint64_t slot;
    for (uint32_t at = hash; (slot = shard->slots[at & shard->mask]); at++) {
        if (dp_unlikely(slot >> 32 != hash))
            continue;
        uint64_t *entry = dp_shard_entry(shard, (uint32_t)slot), differs = 0;
#pragma GCC unroll 16
        for (size_t i = 0; i < words; i++)
            differs |= entry[1 + i] ^ key[i];
        if (dp_likely(!differs))
            return entry;
    }
    return NULL;
}

DP_INLINE bool dp_is_live(const struct dp_shard *shard, const uint64_t *entry, uint64_t now) {
    return entry && dp_likely(*entry + shard->timeout > now + 1);
}

/* For a key that has no entry. Its value is zeros. NULL if the shard is full. */
uint64_t *dp_shard_add(struct dp_shard *shard, const uint64_t *key, uint64_t now);
void dp_shard_remove(struct dp_shard *shard, uint64_t *entry);

/* Stamps what dp_shard_probe has found, or else adds an entry. */
DP_INLINE uint64_t *dp_shard_write(struct dp_shard *shard, uint64_t *entry, const uint64_t *key,
                                   size_t words, uint64_t now) {
    if (dp_likely(entry)) {
        *entry = now + 1;
        return entry;
    }
    uint64_t copy[DP_MAP_WORDS]; /* lets the caller's key stay in registers */
#pragma GCC unroll 16
    for (size_t i = 0; i < words; i++)
        copy[i] = key[i];
    return dp_shard_add(shard, copy, now);
}

/* The rest is for plugins in C. `size` is the key's, in bytes. */

/* The key's value, or NULL. */
DP_INLINE const void *dp_map_get(const struct dp_worker *worker, const struct dp_map *map,
                                 const void *key, size_t size) {
    const struct dp_shard *shard = map->shards[worker->index];
    uint64_t words[DP_MAP_WORDS];
    const uint64_t *entry = dp_shard_probe(shard, memcpy(words, key, size), size / 8);
    return dp_is_live(shard, entry, worker->now) ? entry + 1 + size / 8 : NULL;
}

/* The key's value, to be written. That of a new key is zeros. NULL if the map is full. */
DP_INLINE void *dp_map_put(const struct dp_worker *worker, struct dp_map *map, const void *key,
                           size_t size) {
    struct dp_shard *shard = map->shards[worker->index];
    uint64_t words[DP_MAP_WORDS];
    uint64_t *entry = dp_shard_probe(shard, memcpy(words, key, size), size / 8);
    if (entry && !dp_is_live(shard, entry, worker->now))
        memset(entry + 1 + size / 8, 0, shard->value_words * sizeof *entry);
    entry = dp_shard_write(shard, entry, words, size / 8, worker->now);
    return entry ? entry + 1 + size / 8 : NULL;
}

DP_INLINE void dp_map_remove(const struct dp_worker *worker, struct dp_map *map, const void *key,
                             size_t size) {
    struct dp_shard *shard = map->shards[worker->index];
    uint64_t words[DP_MAP_WORDS];
    dp_shard_remove(shard, dp_shard_probe(shard, memcpy(words, key, size), size / 8));
}

DP_INLINE void dp_counter_add(const struct dp_worker *worker, struct dp_counter *counter,
                              uint64_t amount) {
    uint64_t *own = &counter->parts[worker->index * DP_COUNTER_STRIDE];
    __atomic_store_n(own, *own + amount, __ATOMIC_RELAXED);
}
