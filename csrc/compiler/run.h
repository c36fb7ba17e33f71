/* What the C code of a compiled plugin includes. */
#pragma once
#include "compiler/numbers.h"
#include "compiler/tcp_options.h"
#include "compiler/verdicts.h"
#include "core/offload.h"

/* Below this many entries a map stays in the cache. */
enum { DP_CACHED_ENTRIES = 8192 };

/* Where a packet's first look into a map will go. */
struct dp_peek {
    const struct dp_shard *shard;
    uint32_t hash;
};

DP_INLINE struct dp_shard *dp_shard_of(const struct dp_worker *worker, union dp_argument map) {
    return ((struct dp_map *)map.pointer)->shards[worker->index];
}

DP_INLINE bool dp_peek(struct dp_peek *peek, const struct dp_shard *shard, const uint64_t *key,
                       size_t words) {
    *peek = (struct dp_peek){shard, dp_shard_hash(shard, key, words)};
    __builtin_prefetch(&shard->slots[peek->hash & shard->mask]);
    return true;
}

/* The second stage, once the slots of a batch are on their way. */
DP_INLINE void dp_fetch_entries(const struct dp_peek *peeks, size_t count) {
    for (const struct dp_peek *peek = peeks; peek < peeks + count; peek++) {
        const struct dp_shard *shard = peek->shard;
        if (!shard)
            continue;
        uint64_t slot;
        for (uint32_t at = peek->hash; (slot = shard->slots[at & shard->mask]); at++)
            if (slot >> 32 == peek->hash)
                break;
        if (slot) {
            __builtin_prefetch(dp_shard_entry(shard, (uint32_t)slot));
            __builtin_prefetch(dp_shard_entry(shard, (uint32_t)slot) + shard->stride - 1);
        }
    }
}

/* Memory in which new layers are put together. */
DP_INLINE uint8_t *dp_scratch(const struct dp_layers *p) { return p->worker->pool.oversize; }
