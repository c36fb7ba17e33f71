/* Places tasks by simulated annealing, on an estimate of their throughput. */
#pragma once
#include "graph/graph.h"

/* The estimate looks at traffic twice, as it leaves its machine and as it arrives, and takes the
 * mean. Each time it lies in a cell: the machine's own arc, and the narrowest other one on that
 * half of its path, if there is any. Traffic that needs no other is served first. */
struct dp_placing {
    int32_t machine_count, task_count, demand_count, arc_count, cell_count;
    const double *room;       /* by machine */
    const double *cpu, *size; /* by task */
    const int32_t *home;      /* by task: where it costs nothing, or DP_NONE for anywhere */
    const int32_t *source, *destination;
    const double *rate;
    const double *capacity;     /* by arc; the two looks have arcs of their own */
    const int32_t *cells;       /* two for each pair of machines, or DP_NONE if no path joins it */
    const int32_t *own, *inner; /* by cell, sorted by the former */
};

/* Improves `machine`, which is by task, within the budget. Tasks at DP_NONE stay out. False without
 * memory. */
bool dp_place(const struct dp_placing *placing, double budget, uint64_t moves, uint64_t seed,
              int32_t *machine);
