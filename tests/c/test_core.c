/* The engine's data structures against plain models. Built and run under ASan and UBSan. */
#include "balance/flows.h"
#include "core/parse.h"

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

static void test_lpm_equals_a_linear_search(size_t wanted) {
    struct dp_prefix *prefixes = calloc(wanted + 1, sizeof *prefixes);
    for (size_t count = 0; count < wanted;) {
        struct dp_prefix prefix = masked(near(prefixes, draw() % 8 ? count : 0), draw() % 129);
        bool fresh = true;
        for (size_t i = 0; i < count; i++)
            fresh &= prefixes[i].length != prefix.length || !holds(&prefixes[i], prefix);
        prefix.value = (uint32_t)count + 1;
        if (fresh)
            prefixes[count++] = prefix;
    }
    struct dp_lpm lpm;
    CHECK(dp_lpm_build(&lpm, prefixes, wanted));
    for (int round = 0; round < 2000; round++) {
        struct dp_prefix address = near(prefixes, wanted), best = {0};
        for (size_t i = 0; i < wanted; i++)
            if (holds(&prefixes[i], address) && prefixes[i].length >= best.length)
                best = prefixes[i];
        CHECK(dp_lpm_find(&lpm, address.high, address.low) == best.value);
    }
    dp_lpm_destroy(&lpm);
    free(prefixes);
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
    struct dp_flows *flows = dp_flows_new(CAPACITY);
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
    for (size_t size = 0; size < 60; size++)
        test_lpm_equals_a_linear_search(size);
    test_lpm_equals_a_linear_search(6000);
    struct dp_worker *worker = dp_worker_new(1, 16, 2);
    test_timers_fire_in_order(worker);
    test_the_pool_is_counted(worker);
    test_flows_fill_their_capacity_and_are_found(worker);
    dp_worker_free(worker);
    test_the_parser_stays_inside_the_frame();
    puts("passed");
}
