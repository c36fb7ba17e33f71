/* The engine's side of the eBPF programs: it keeps their tables, and adds up their counters. */
#pragma once
#include "ebpf/records.h"
#include "rib/table.h"

/* Where a counter of the kernel's is added. */
struct dp_ebpf_target {
    struct dp_traffic *server; /* or NULL */
    uint32_t route;            /* its place in the first worker's `traffic`, or 0 */
    struct dp_traffic added;
};

/* By worker. The kernel learns of them once the frames that have waited for them are sent. */
struct dp_ready_neighbours {
    size_t count;
    struct dp_neighbour *each[DP_BATCH];
};

struct dp_ebpf {
    struct dp_accelerator hooks;
    struct dp_ebpf_memory *memory;
    const struct dp_ebpf_cpu *cpus;
    size_t cpu_count;
    int routes, neighbours; /* the maps */
    size_t route_count, route_capacity;
    size_t missing_routes, missing[3][129]; /* by kind and length */
    bool accelerated[DP_MAX_PORTS];
    size_t counter_end;
    uint64_t forwarded, in_flight; /* frames */
    struct dp_ebpf_target targets[DP_EBPF_COUNTERS];
    struct dp_ready_neighbours ready[DP_MAX_WORKERS];
    struct dp_ebpf_backlog {
        struct dp_timer timer;
        uint64_t losses;
    } backlogs[DP_MAX_WORKERS];
};

/* Steps, for each worker. */
void dp_ebpf_start(struct dp_worker *worker, struct dp_ebpf *ebpf);
void dp_ebpf_stop(struct dp_worker *worker);

/* Moves a worker's flows to an array map, in which the kernel finds and refreshes them too. */
bool dp_ebpf_share_flows(struct dp_flows *flows, int map);

/* Steps, for the first worker. */
void dp_ebpf_follow_ports(struct dp_worker *worker);
void dp_ebpf_count(struct dp_worker *worker);

enum dp_copying { DP_COPY_ALL, DP_COPY_CHANGED, DP_COPY_MISSING };

/* For a table that is published but not finished: copies prefixes to the kernel.
 * Meanwhile each address has its old route or its new one. */
void dp_ebpf_follow_table(struct dp_ebpf *ebpf, const struct dp_table *table,
                          enum dp_prefix_kind kind, uint16_t id, enum dp_copying which);

/* Fills in `cells` of a `struct dp_service_record`. */
void dp_ebpf_write_cells(const struct dp_service *service, uint16_t *cells);

/* C only. */
#include <linux/bpf.h>

DP_INLINE struct dp_ebpf *dp_ebpf_of(const struct dp_worker *worker) {
    return DP_CONTAINER(worker->accelerator, struct dp_ebpf, hooks);
}

/* Looks up, updates or deletes an entry. */
bool dp_ebpf_map(enum bpf_cmd command, int map, const void *key, void *value);

void dp_ebpf_receive(struct dp_worker *worker, struct dp_port *port, struct dp_frame **frames,
                     size_t count);
void dp_ebpf_forget_waiting(struct dp_ebpf_memory *memory);

void dp_ebpf_on_neighbour(struct dp_worker *worker, struct dp_neighbour *neighbour);
void dp_ebpf_publish_neighbours(struct dp_worker *worker);
