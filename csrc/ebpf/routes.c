/* Copies prefixes to the kernel's trie. */
#include "ebpf/ebpf.h"

enum { PAGE = 256, MAX_LENGTH = 128, KEY_BITS = 32 };

struct copying {
    struct dp_ebpf *ebpf;
    enum dp_prefix_kind kind;
    uint16_t id;
};

static struct dp_route_key key_of(const struct copying *to, const struct dp_prefix *prefix) {
    struct dp_route_key key = {KEY_BITS + prefix->length, to->kind, to->id, {0}};
    memcpy(key.address, (uint64_t[]){htobe64(prefix->high), htobe64(prefix->low)},
           sizeof key.address);
    return key;
}

static void count_missing(const struct copying *to, uint32_t length, int change) {
    size_t *missing = to->ebpf->missing[to->kind], end = MAX_LENGTH + 1;
    missing[length] += (size_t)change;
    to->ebpf->missing_routes += (size_t)change;
    while (end && !missing[end - 1])
        end--;
    __atomic_store_n(&to->ebpf->memory->missing[to->kind], (uint8_t)end, __ATOMIC_RELEASE);
}

static void copy(const struct copying *to, const struct dp_prefix *prefix, bool is_new) {
    struct dp_ebpf *ebpf = to->ebpf;
    struct dp_route_key key = key_of(to, prefix);
    struct dp_route_value value = {prefix->value, prefix->length}, found;
    bool was_missing = !is_new && ebpf->missing[to->kind][prefix->length] &&
                       !(dp_ebpf_map(BPF_MAP_LOOKUP_ELEM, ebpf->routes, &key, &found) &&
                         found.length == prefix->length);
    bool was_there = !is_new && !was_missing;
    bool is_there = prefix->value && (was_there || ebpf->route_count < ebpf->route_capacity) &&
                    dp_ebpf_map(BPF_MAP_UPDATE_ELEM, ebpf->routes, &key, &value);
    if (prefix->value && !is_there)
        count_missing(to, prefix->length, 1);
    if (was_there && !is_there)
        dp_ebpf_map(BPF_MAP_DELETE_ELEM, ebpf->routes, &key, NULL);
    if (was_missing)
        count_missing(to, prefix->length, -1);
    ebpf->route_count += (size_t)(is_there - was_there);
}

static bool holds(const struct dp_prefix *outer, const struct dp_prefix *inner) {
    uint64_t high = outer->high ^ inner->high, low = outer->low ^ inner->low;
    int common = high ? __builtin_clzll(high) : low ? 64 + __builtin_clzll(low) : MAX_LENGTH;
    return outer->length <= inner->length && outer->length <= (uint32_t)common;
}

static bool is_new(const struct dp_listed *one, enum dp_copying which) {
    return which == DP_COPY_CHANGED ? !one->published : which == DP_COPY_ALL;
}

/* A prefix is copied after those inside it, or their addresses would have its route meanwhile. */
static void add_all(const struct copying *to, const struct dp_table *table, enum dp_copying which) {
    const bool changed = which == DP_COPY_CHANGED;
    struct dp_listed page[PAGE], nested[MAX_LENGTH + 1];
    struct dp_prefix last;
    size_t depth = 0;
    for (size_t count = 0;
         (count = dp_table_list(table, count ? &last : NULL, changed, page, PAGE));
         last = page[count - 1].prefix) {
        for (const struct dp_listed *one = page; one < page + count; one++) {
            for (; depth && !holds(&nested[depth - 1].prefix, &one->prefix); depth--)
                copy(to, &nested[depth - 1].prefix, is_new(&nested[depth - 1], which));
            if (one->prefix.value)
                nested[depth++] = *one;
        }
    }
    while (depth--)
        copy(to, &nested[depth].prefix, is_new(&nested[depth], which));
}

/* For the same reason it is removed before them. */
static void remove_all(const struct copying *to, const struct dp_table *table) {
    struct dp_listed page[PAGE];
    struct dp_prefix last;
    for (size_t count = 0; (count = dp_table_list(table, count ? &last : NULL, true, page, PAGE));
         last = page[count - 1].prefix)
        for (const struct dp_listed *one = page; one < page + count; one++)
            if (!one->prefix.value && one->published)
                copy(to, &one->prefix, false);
}

void dp_ebpf_follow_table(struct dp_ebpf *ebpf, const struct dp_table *table,
                          enum dp_prefix_kind kind, uint16_t id, enum dp_copying which) {
    const struct copying to = {ebpf, kind, id};
    add_all(&to, table, which);
    if (which == DP_COPY_CHANGED)
        remove_all(&to, table);
}
