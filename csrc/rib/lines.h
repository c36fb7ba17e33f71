/* Route lines in bulk. A full table has a million lines that differ in little but their prefixes,
 * so C takes the prefixes out, and Python parses each distinct remainder once. */
#pragma once
#include "rib/table.h"

struct dp_line {
    uint64_t high, low;
    uint8_t length;
    uint8_t version;   /* 4 or 6, or 0 if it has no prefix that C could read */
    uint32_t spelling; /* how the prefix was written; 0 is the way of RFC 5952, with a length */
};

enum { DP_PREFIX_TEXT = 48 };

/* `text` has `count` lines, each ended by a newline. `rest` gets each line again, led by its
 * version as a digit and with a NUL in place of the prefix, and needs `count` bytes more than
 * `text`. Returns the size of `rest`. */
size_t dp_split_lines(const char *text, size_t size, struct dp_line *lines, char *rest);

/* Writes a prefix as it was spelled, and returns its length. */
size_t dp_spell_prefix(const struct dp_prefix *prefix, unsigned version, uint32_t spelling,
                       char text[DP_PREFIX_TEXT]);

/* What a kind of line does to a prefix that has a certain value. */
struct dp_transition {
    uint32_t kind; /* from 1; 0 for a free entry */
    uint32_t from, to;
    uint32_t uses;
};

struct dp_bulk {
    const struct dp_line *lines;
    const uint32_t *kinds; /* by line */
    size_t count;
    uint32_t *order;                   /* the lines' numbers: see dp_bulk_sort */
    struct dp_table **tables;          /* by kind; NULL if Python must see each line of it */
    struct dp_transition *transitions; /* a hash table, which always has a free entry */
    size_t transition_count;           /* a power of two */
};

/* Fills `order`. Lines that go by address find the tree's nodes in the cache, and those for one
 * prefix keep their order. False if memory ran out. */
bool dp_bulk_sort(const struct dp_bulk *bulk);

/* Applies the lines in `order` from `first` on, until one needs a transition that is not known or
 * memory runs out. Returns that line's place in `order`, or `count`. */
size_t dp_bulk_apply(const struct dp_bulk *bulk, size_t first);
void dp_bulk_learn(const struct dp_bulk *bulk, uint32_t kind, uint32_t from, uint32_t to);

/* Records, for listings, how the lines spelled their prefixes and in what order they came. Here
 * `tables` has NULL for the kinds that add no route. */
void dp_rib_annotate(const struct dp_bulk *bulk, uint32_t first_order);

/* Gives each prefix the value that `images` has for its present one. */
void dp_table_map(struct dp_table *table, const uint32_t *images);

/* Copies up to `room` of the prefixes whose values are `wanted`, in no order. `place` starts at 0,
 * and says where the next call goes on. */
size_t dp_table_search(const struct dp_table *table, const bool *wanted, uint32_t *place,
                       struct dp_listed *listed, size_t room);
