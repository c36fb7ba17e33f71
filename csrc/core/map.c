#include "core/map.h"

#include <stdlib.h>

#define FOR_EVER (UINT64_C(1) << 63)
/* Each new entry pays for looking at that many old ones, so that few are ever overdue. */
enum { EXPIRIES_AN_ENTRY = 3 };

/* While it has few entries it uses few slots, which then stay in the cache. From the last of these
 * sizes it goes to its full one, because moving more slots would pause the traffic. */
enum { FIRST_MASK = 255, LAST_SMALL_MASK = 65535 };

static uint32_t full_mask(uint32_t capacity) {
    return UINT32_MAX >> __builtin_clz(3 * capacity - 1);
}

static size_t slots_size(const struct dp_shard *shard) {
    return ((size_t)full_mask(shard->capacity) + 1) * sizeof *shard->slots;
}

static size_t entries_size(const struct dp_shard *shard) {
    return (size_t)shard->capacity * shard->stride * sizeof *shard->entries;
}

struct dp_shard *dp_shard_new(uint32_t capacity, uint64_t timeout, uint32_t key_words,
                              uint32_t value_words, const uint64_t *secret) {
    struct dp_shard *shard = malloc(sizeof *shard);
    if (!shard)
        return NULL;
    *shard = (struct dp_shard){.mask = full_mask(capacity) & FIRST_MASK,
                               .stride = 1 + key_words + value_words,
                               .key_words = key_words,
                               .value_words = value_words,
                               .timeout = timeout ? timeout : FOR_EVER,
                               .capacity = capacity};
    memcpy(shard->secret, secret, sizeof shard->secret);
    shard->slots = dp_pages(slots_size(shard));
    shard->entries = dp_pages(entries_size(shard));
    if (timeout) {
        shard->heap = calloc(capacity, sizeof *shard->heap);
        shard->in_heap = calloc(capacity + 1, sizeof *shard->in_heap);
    }
    if (shard->slots && shard->entries && (!timeout || (shard->heap && shard->in_heap)))
        return shard;
    dp_shard_free(shard);
    return NULL;
}

void dp_shard_free(struct dp_shard *shard) {
    dp_free_pages(shard->slots, slots_size(shard));
    dp_free_pages(shard->entries, entries_size(shard));
    free(shard->heap);
    free(shard->in_heap);
    free(shard);
}

/* Later slots move up into the gap, so that no probe stops short of its key. */
void dp_shard_remove(struct dp_shard *shard, uint64_t *entry) {
    if (!entry)
        return;
    const uint32_t number = (uint32_t)((size_t)(entry - shard->entries) / shard->stride) + 1;
    uint32_t gap = dp_shard_hash(shard, entry + 1, shard->key_words), mask = shard->mask;
    while ((uint32_t)shard->slots[gap & mask] != number)
        gap++;
    uint64_t slot;
    for (uint32_t at = gap + 1; (slot = shard->slots[at & mask]); at++) {
        if (((at - (uint32_t)(slot >> 32)) & mask) >= ((at - gap) & mask)) {
            shard->slots[gap & mask] = slot;
            gap = at;
        }
    }
    shard->slots[gap & mask] = 0;
    entry[0] = 0;
    entry[1] = shard->free;
    shard->free = number;
    shard->count--;
}

static void replace_oldest(struct dp_shard *shard, struct dp_map_node node) {
    struct dp_map_node *heap = shard->heap;
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < shard->heap_count; at = child) {
        child += child + 1 < shard->heap_count && heap[child + 1].stamp < heap[child].stamp;
        if (heap[child].stamp >= node.stamp)
            break;
        heap[at] = heap[child];
    }
    heap[at] = node;
}

static void add_to_heap(struct dp_shard *shard, struct dp_map_node node) {
    size_t at = shard->heap_count++;
    for (; at && shard->heap[(at - 1) / 2].stamp > node.stamp; at = (at - 1) / 2)
        shard->heap[at] = shard->heap[(at - 1) / 2];
    shard->heap[at] = node;
    shard->in_heap[node.entry] = true;
}

/* A write leaves the heap alone, so the oldest node's entry may be younger than it says. False if
 * no entry can have expired. */
static bool review_oldest(struct dp_shard *shard, uint64_t now) {
    if (!shard->heap_count || dp_is_live(shard, &shard->heap->stamp, now))
        return false;
    uint32_t number = shard->heap->entry;
    uint64_t *entry = dp_shard_entry(shard, number);
    if (*entry && dp_is_live(shard, entry, now)) {
        replace_oldest(shard, (struct dp_map_node){*entry, number});
        return true;
    }
    dp_shard_remove(shard, *entry ? entry : NULL);
    shard->in_heap[number] = false;
    shard->heap_count--;
    replace_oldest(shard, shard->heap[shard->heap_count]);
    return true;
}

uint32_t dp_shard_count(struct dp_shard *shard, uint64_t now) {
    while (review_oldest(shard, now))
        continue;
    return shard->count;
}

static void place(struct dp_shard *shard, uint32_t number) {
    uint32_t hash = dp_shard_hash(shard, dp_shard_entry(shard, number) + 1, shard->key_words);
    uint32_t at = hash;
    while (shard->slots[at & shard->mask])
        at++;
    shard->slots[at & shard->mask] = (uint64_t)hash << 32 | number;
}

static void grow(struct dp_shard *shard) {
    memset(shard->slots, 0, ((size_t)shard->mask + 1) * sizeof *shard->slots);
    shard->mask = full_mask(shard->capacity) &
                  (shard->mask < LAST_SMALL_MASK ? 2 * shard->mask + 1 : UINT32_MAX);
    for (uint32_t number = 1; number <= shard->used; number++)
        if (*dp_shard_entry(shard, number))
            place(shard, number);
}

static uint64_t *insert(struct dp_shard *shard, const uint64_t *key, uint64_t stamp) {
    if (shard->count == shard->capacity) {
        shard->full++;
        return NULL;
    }
    if (shard->count > shard->mask / 8 && shard->mask != full_mask(shard->capacity))
        grow(shard);
    uint32_t number = shard->free ? shard->free : ++shard->used;
    uint64_t *entry = dp_shard_entry(shard, number);
    shard->free = (uint32_t)entry[1];
    shard->count++;
    entry[0] = stamp;
    memset(mempcpy(entry + 1, key, shard->key_words * sizeof *key), 0,
           shard->value_words * sizeof *entry);
    place(shard, number);
    if (shard->heap && !shard->in_heap[number])
        add_to_heap(shard, (struct dp_map_node){stamp, number});
    return entry;
}

uint64_t *dp_shard_add(struct dp_shard *shard, const uint64_t *key, uint64_t now) {
    for (size_t done = 0; done < EXPIRIES_AN_ENTRY || shard->count == shard->capacity; done++)
        if (!review_oldest(shard, now))
            break;
    return insert(shard, key, now + 1);
}

static double as_double(uint64_t word) {
    double value;
    return *(double *)memcpy(&value, &word, sizeof value);
}

static uint64_t as_word(double value) {
    uint64_t word;
    return *(uint64_t *)memcpy(&word, &value, sizeof word);
}

void dp_shard_copy(struct dp_shard *to, const struct dp_shard *from, uint32_t to_double,
                   uint64_t now) {
    to->full = from->full;
    for (uint32_t number = 1; number <= from->used; number++) {
        const uint64_t *old = dp_shard_entry(from, number);
        if (!*old || !dp_is_live(from, old, now))
            continue;
        uint64_t words[2 * DP_MAP_WORDS] = {0};
        for (size_t i = 0; i + 1 < from->stride; i++)
            words[i] = to_double >> i & 1 ? as_word((double)(int64_t)old[1 + i]) : old[1 + i];
        uint64_t *entry = dp_shard_probe(to, words, to->key_words);
        if (entry || (entry = insert(to, words, *old)))
            memcpy(entry + 1, words, (to->stride - 1) * sizeof *words);
    }
}

static void work_on_row(struct dp_shard *shard, const struct dp_map_job *job, size_t row) {
    const size_t key_words = shard->key_words, size = shard->value_words * sizeof(uint64_t);
    uint64_t *key = job->keys + row * key_words, *value = job->values + row * shard->value_words;
    uint64_t *entry = job->verb != DP_MAP_LIST         ? dp_shard_probe(shard, key, key_words)
                      : job->first + row < shard->used ? dp_shard_entry(shard, job->first + row + 1)
                                                       : NULL;
    bool is_live = dp_is_live(shard, entry, job->now) && *entry;
    if (job->verb == DP_MAP_SET || job->verb == DP_MAP_ADD) {
        if (!(entry = dp_shard_write(shard, entry, key, key_words, job->now)))
            return;
        uint64_t *own = entry + 1 + key_words;
        for (size_t i = 0; i < shard->value_words; i++)
            own[i] = job->verb == DP_MAP_SET || !is_live ? value[i]
                     : job->doubles >> i & 1 ? as_word(as_double(own[i]) + as_double(value[i]))
                                             : own[i] + value[i];
        job->stamps[row] = *entry;
    } else if (is_live && *entry > job->stamps[row]) {
        job->stamps[row] = *entry;
        memcpy(key, entry + 1, key_words * sizeof *key);
        memcpy(value, entry + 1 + key_words, size);
    }
    if (job->verb == DP_MAP_REMOVE)
        dp_shard_remove(shard, entry);
}

void dp_shard_work(struct dp_shard *shard, const struct dp_map_job *job) {
    for (size_t row = 0; row < job->count; row++)
        work_on_row(shard, job, row);
}

uint64_t dp_counter_value(const struct dp_counter *counter) {
    uint64_t sum = 0;
    for (size_t i = 0; i <= DP_MAX_WORKERS; i++)
        sum += __atomic_load_n(&counter->parts[i * DP_COUNTER_STRIDE], __ATOMIC_RELAXED);
    return sum;
}
