/* A table of prefixes that takes changes while workers look addresses up in it. One thread at a
 * time may use these functions.
 *
 * Changes are staged by dp_table_set. dp_table_prepare then builds the new parts of the lookup trie
 * beside the running ones, dp_table_publish links them in, and dp_table_finish ends the
 * transaction. Until it is published, dp_table_undo takes everything back. */
#pragma once
#include "core/worker.h"

/* Host byte order, left-aligned: an IPv4 address fills the top of `high`. It has no host bits. */
struct dp_prefix {
    uint64_t high, low;
    uint32_t length;
    uint32_t value; /* below 2^31; 0 stands for none */
};

struct dp_listed {
    struct dp_prefix prefix;
    uint32_t published;       /* the value before this transaction */
    uint32_t order, spelling; /* see dp_rib_annotate */
};

struct dp_table;

/* It maintains `lpm`, which is empty, for those workers to read. They must outlive it. */
struct dp_table *dp_table_new(struct dp_lpm *lpm, struct dp_worker **readers, size_t count);
void dp_table_free(struct dp_table *table);

/* False if memory ran out. */
bool dp_table_set(struct dp_table *table, const struct dp_prefix *prefix);
uint32_t dp_table_get(const struct dp_table *table, const struct dp_prefix *prefix);

/* The longest prefix that holds `prefix` or equals it. Its value is 0 if there is none. */
struct dp_prefix dp_table_match(const struct dp_table *table, const struct dp_prefix *prefix);

/* Copies up to `room` prefixes in ascending order, starting behind `after` unless that is NULL.
 * With `changed`, it lists those that this transaction has added, changed or removed. */
size_t dp_table_list(const struct dp_table *table, const struct dp_prefix *after, bool changed,
                     struct dp_listed *listed, size_t room);

/* How many prefixes it had when it was last prepared. */
size_t dp_table_count(const struct dp_table *table);

/* Gives the number of prefixes that have changed, or -1 if memory ran out. */
int64_t dp_table_prepare(struct dp_table *table);

/* A change of one prefix may be published while workers run. To make several appear at once, call
 * this between their batches. */
void dp_table_publish(struct dp_table *table);

void dp_table_finish(struct dp_table *table);
void dp_table_undo(struct dp_table *table);

/* Frees the old parts of the trie that no worker can still be reading. False if some remain. */
bool dp_table_reclaim(struct dp_table *table);

/* What a worker would find. */
uint32_t dp_lpm_find(const struct dp_lpm *lpm, uint64_t high, uint64_t low);

/* C only. */
#include "rib/tree.h"
#include "rib/trie.h"

struct dp_table {
    struct dp_tree tree;
    struct dp_trie trie;
};
