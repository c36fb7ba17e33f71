/* The engine's data structures against plain models. Built and run under ASan and UBSan. */
#include "balance/flows.h"
#include "core/parse.h"
#include "rib/table.h"

#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

static uint64_t draw(void) {
    static uint64_t state = 1;
    return dp_random(&state);
}

static struct dp_prefix masked(struct dp_prefix prefix, uint32_t length) {
    prefix.length = length;
    prefix.high &= length >= 64 ? ~0ull : length ? ~0ull << (64 - length) : 0;
    prefix.low &= length > 64 ? ~0ull << (128 - length) : 0;
    return prefix;
}

static bool holds(const struct dp_prefix *prefix, struct dp_prefix address) {
    address = masked(address, prefix->length);
    return address.high == prefix->high && address.low == prefix->low;
}

static struct dp_prefix near(const struct dp_prefix *known, size_t count) {
    struct dp_prefix address =
        count ? known[draw() % count] : (struct dp_prefix){draw(), draw(), 0, 0};
    for (uint64_t flips = draw() % 3; flips--;)
        *(draw() & 1 ? &address.high : &address.low) ^= 1ull << draw() % 64;
    return address;
}

static uint32_t search(const struct dp_prefix *prefixes, size_t count, struct dp_prefix address) {
    struct dp_prefix best = {0};
    for (size_t i = 0; i < count; i++)
        if (prefixes[i].value && holds(&prefixes[i], address) && prefixes[i].length >= best.length)
            best = prefixes[i];
    return best.value;
}

static void compare(const struct dp_lpm *lpm, const struct dp_prefix *prefixes, size_t count,
                    struct dp_prefix address) {
    uint32_t wanted = search(prefixes, count, address), found;
    union dp_address bytes = {.words = {htobe64(address.high), htobe64(address.low)}};
    dp_lpm_many(lpm, &(const union dp_address *){&bytes}, &(uint32_t *){&found}, 1);
    CHECK(dp_lpm_find(lpm, address.high, address.low) == wanted && found == wanted);
}

/* Most lie in a few clusters, so that large subtrees skip many bits. */
static void draw_prefixes(struct dp_prefix *prefixes, size_t wanted) {
    for (size_t count = 0; count < wanted;) {
        struct dp_prefix prefix = near(prefixes, draw() % 8 ? count : 0);
        unsigned shared = count % 3 * 40 + 20;
        if (count > 3 && draw() % 16) {
            struct dp_prefix start = masked(prefixes[count % 3], shared);
            prefix = (struct dp_prefix){draw(), draw(), 0, 0};
            prefix.high ^= masked(prefix, shared).high ^ start.high;
            prefix.low ^= masked(prefix, shared).low ^ start.low;
            prefix = masked(prefix, shared + draw() % 29);
        } else {
            prefix = masked(prefix, draw() % 129);
        }
        bool is_new = true;
        for (size_t i = 0; i < count; i++)
            is_new &= prefixes[i].length != prefix.length || !holds(&prefixes[i], prefix);
        prefix.value = 0;
        if (is_new)
            prefixes[count++] = prefix;
    }
}

static void check_listing(const struct dp_table *table, const struct dp_prefix *prefixes,
                          size_t count) {
    size_t present = 0, listed = 0;
    for (size_t i = 0; i < count; i++) {
        CHECK(dp_table_get(table, &prefixes[i]) == prefixes[i].value);
        present += prefixes[i].value != 0;
    }
    struct dp_listed page[3];
    struct dp_prefix last;
    for (size_t got; (got = dp_table_list(table, listed ? &last : NULL, false, page, 3));) {
        last = page[got - 1].prefix;
        CHECK((listed += got) <= present);
    }
    CHECK(listed == present && dp_table_count(table) == present);
}

static void test_a_changing_table_equals_a_linear_search(size_t count, int rounds) {
    struct dp_prefix *staged = calloc(count, sizeof *staged);
    struct dp_prefix *published = calloc(count, sizeof *published);
    draw_prefixes(staged, count);
    memcpy(published, staged, count * sizeof *staged);
    struct dp_lpm lpm = {0};
    struct dp_table *table = dp_table_new(&lpm, NULL, 0);
    for (int round = 0; round < rounds; round++) {
        size_t last = 0;
        uint64_t share = round / 50 % 2 ? 1 : 7; /* of 8: the table grows and shrinks in turn */
        for (size_t left = 1 + (draw() % 8 ? draw() % 3 : draw() % count / 2); left--;) {
            last = draw() % count;
            staged[last].value = draw() % 8 < share ? 1 + draw() % 1000 : 0;
            CHECK(dp_table_set(table, &staged[last]));
        }
        CHECK(dp_table_prepare(table) >= 0);
        compare(&lpm, published, count, staged[last]);
        if (draw() % 8) {
            dp_table_publish(table);
            dp_table_finish(table);
            memcpy(published, staged, count * sizeof *staged);
        } else {
            dp_table_undo(table);
            memcpy(staged, published, count * sizeof *staged);
        }
        for (int i = 0; i < 20; i++)
            compare(&lpm, published, count, i < 5 ? near(staged + last, 1) : near(staged, count));
    }
    check_listing(table, published, count);
    for (size_t i = 0; i < count; i++)
        CHECK(dp_table_set(
            table, &(struct dp_prefix){staged[i].high, staged[i].low, staged[i].length, 0}));
    CHECK(dp_table_prepare(table) >= 0);
    dp_table_publish(table);
    dp_table_finish(table);
    CHECK(!lpm.root && !table->tree.root && !table->trie.live);
    dp_table_free(table);
    free(staged);
    free(published);
}

static size_t fired;

static void fire(struct dp_worker *worker, struct dp_timer *timer) {
    CHECK(worker->now == timer->deadline);
    fired++;
}

static void test_timers_fire_in_order(struct dp_worker *worker) {
    static struct dp_timer timers[500];
    for (int round = 0; round < 5000; round++) {
        struct dp_timer *timer = &timers[draw() % 500];
        timer->fire = fire;
        if (draw() % 4)
            CHECK(dp_timer_set(&worker->timers, timer, draw() % 1000));
        else
            dp_timer_stop(&worker->timers, timer);
    }
    size_t running = 0;
    for (size_t i = 0; i < 500; i++)
        running += timers[i].place != 0;
    CHECK(dp_advance(worker, 1000) == DP_NEVER);
    CHECK(running > 300 && fired == running);
}

static void test_the_pool_is_counted(struct dp_worker *worker) {
    struct dp_list held = {0};
    for (struct dp_frame *frame; (frame = dp_pool_take(&worker->pool, 1500));)
        dp_list_add(&held, frame);
    CHECK(held.count == 16 && !dp_make(worker, 1));
    for (struct dp_frame *frame; (frame = dp_pool_take(&worker->pool, DP_MAX_FRAME));) {
        memset(frame->data - DP_HEADROOM, 1, DP_HEADROOM + DP_MAX_FRAME);
        dp_list_add(&held, frame);
    }
    CHECK(dp_pool_in_use(&worker->pool) == 18);
    for (struct dp_frame *frame; (frame = dp_list_take(&held));)
        dp_consume(worker, frame);
    CHECK(dp_pool_in_use(&worker->pool) == 0);
}

static void test_flows_fill_their_capacity_and_are_found(struct dp_worker *worker) {
    enum { CAPACITY = 100000 };
    struct dp_flows *flows = dp_flows_new(CAPACITY, false);
    for (int pass = 0; pass < 2; pass++) {
        size_t found = 0;
        for (uint64_t i = 0; i < CAPACITY; i++) {
            uint64_t hash = dp_mix(dp_mix(i + 1, DP_GOLDEN), 0xe7037ed1a0b428db);
            struct dp_flow *flow = pass ? dp_flow_find(flows, dp_flow_home(flows, hash), hash)
                                        : dp_flow_add(worker, flows, hash, true);
            if (flow && !pass)
                *flow = (struct dp_flow){
                    .server = i % 1000, .state = DP_FLOW_ESTABLISHED, .expires = 60};
            found += flow && flow->server == i % 1000;
        }
        CHECK(found == flows->count && found > CAPACITY * 0.999);
    }
    CHECK(dp_advance(worker, 100 * DP_SECOND) == DP_NEVER && !flows->count);
    dp_flows_free(flows);
}

/* Each packet has a block of exactly its own size, so ASan sees any read beside it. */
static void test_the_parser_stays_inside_the_frame(void) {
    static const uint8_t likely[] = {0, 0, 0, 1, 2, 6, 43, 43, 44, 60, 60, 255};
    size_t accepted = 0;
    for (int round = 0; round < 300000; round++) {
        size_t length = draw() % 120;
        struct dp_frame frame = {.data = malloc(length), .length = (uint32_t)length};
        for (size_t i = 0; i < length; i++)
            frame.data[i] = likely[draw() % sizeof likely];
        if (length >= sizeof(struct dp_ipv6)) {
            frame.data[0] = round % 8 ? 0x60 : 0x40 | (draw() & 15);
            dp_ipv6(&frame)->payload_length = htobe16((uint16_t)(length - sizeof(struct dp_ipv6)));
        }
        if (!dp_reparse(&frame)) {
            accepted++;
            CHECK(frame.transport <= frame.length && frame.length <= length);
            CHECK(!frame.routing ||
                  frame.routing + dp_extension_size(dp_routing(&frame)) <= frame.transport);
        }
        free(frame.data);
    }
    CHECK(accepted > 10000);
}

int main(void) {
    for (size_t size = 1; size < 400; size += 1 + size / 8)
        test_a_changing_table_equals_a_linear_search(size, 600);
    test_a_changing_table_equals_a_linear_search(9000, 200);
    struct dp_worker *worker = dp_worker_new(NULL, 16, 2);
    test_timers_fire_in_order(worker);
    test_the_pool_is_counted(worker);
    test_flows_fill_their_capacity_and_are_found(worker);
    dp_worker_free(worker);
    test_the_parser_stays_inside_the_frame();
    puts("passed");
}
