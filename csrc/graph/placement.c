#include "graph/placement.h"
#include "core/hash.h"

#include <string.h>

enum { MOST_SHIFTS = 4 };

struct annealer {
    const struct dp_placing *p;
    int32_t *machine;
    int32_t *first_demand, *demands; /* those of each task, either way */
    int32_t *first_cell;             /* by arc */
    double *load, *passed;           /* by cell: what is offered, and gets past its own arc */
    double *offered, *served;        /* by arc */
    double *taken;                   /* by machine */
    int32_t *stale, stale_count;     /* arcs whose cells have changed */
    bool *is_stale;
    double throughput, spent;
    int32_t shifted[MOST_SHIFTS], origin[MOST_SHIFTS], shift_count;
    uint64_t random;
};

static inline double least(double one, double other) { return one < other ? one : other; }

static void serve(struct annealer *a, int32_t arc) {
    double served = least(a->offered[arc], a->p->capacity[arc]);
    a->throughput += (served - a->served[arc]) / 2;
    a->served[arc] = served;
}

static void refresh(struct annealer *a) {
    const struct dp_placing *p = a->p;
    while (a->stale_count) {
        int32_t arc = a->stale[--a->stale_count], end = a->first_cell[arc + 1];
        double near = 0, far = 0;
        a->is_stale[arc] = false;
        for (int32_t cell = a->first_cell[arc]; cell < end; cell++)
            *(p->inner[cell] == DP_NONE ? &near : &far) += a->load[cell];
        a->offered[arc] = near;
        serve(a, arc);
        double spare = p->capacity[arc] - a->served[arc], share = far > spare ? spare / far : 1;
        for (int32_t cell = a->first_cell[arc]; cell < end; cell++) {
            if (p->inner[cell] == DP_NONE)
                continue;
            a->offered[p->inner[cell]] += a->load[cell] * share - a->passed[cell];
            a->passed[cell] = a->load[cell] * share;
            serve(a, p->inner[cell]);
        }
    }
}

static void offer(struct annealer *a, int32_t demand, double sign) {
    const struct dp_placing *p = a->p;
    int32_t from = a->machine[p->source[demand]], to = a->machine[p->destination[demand]];
    if (from == DP_NONE || to == DP_NONE)
        return;
    const int32_t *cells = p->cells + 2 * ((size_t)from * p->machine_count + to);
    for (int look = 0; look < 2 && cells[look] != DP_NONE; look++) {
        int32_t arc = p->own[cells[look]];
        a->load[cells[look]] += sign * p->rate[demand];
        if (!a->is_stale[arc])
            a->is_stale[a->stale[a->stale_count++] = arc] = true;
    }
}

static double price(const struct annealer *a, int32_t task, int32_t machine) {
    return a->p->home[task] == DP_NONE || a->p->home[task] == machine ? 0 : a->p->size[task];
}

static void put(struct annealer *a, int32_t task, int32_t machine) {
    for (int32_t i = a->first_demand[task]; i < a->first_demand[task + 1]; i++)
        offer(a, a->demands[i], -1);
    a->spent += price(a, task, machine) - price(a, task, a->machine[task]);
    a->taken[a->machine[task]] -= a->p->cpu[task];
    a->taken[a->machine[task] = machine] += a->p->cpu[task];
    for (int32_t i = a->first_demand[task]; i < a->first_demand[task + 1]; i++)
        offer(a, a->demands[i], 1);
}

static void shift(struct annealer *a, int32_t task, int32_t machine) {
    a->shifted[a->shift_count] = task;
    a->origin[a->shift_count++] = a->machine[task];
    put(a, task, machine);
}

static int32_t pick(struct annealer *a, int32_t count) {
    return (int32_t)(dp_chance(&a->random) * count);
}

/* One that it talks with, or DP_NONE. */
static int32_t partner(struct annealer *a, int32_t task) {
    int32_t count = a->first_demand[task + 1] - a->first_demand[task];
    if (!count)
        return DP_NONE;
    int32_t demand = a->demands[a->first_demand[task] + pick(a, count)];
    return a->p->source[demand] + a->p->destination[demand] - task;
}

/* A task on that machine or, with DP_NONE, one that is away from home. */
static int32_t find(struct annealer *a, int32_t machine) {
    for (int32_t left = a->p->task_count, task = pick(a, left); left--;) {
        int32_t at = a->machine[task];
        if (machine == DP_NONE ? at != DP_NONE && price(a, task, at) : at == machine)
            return task;
        task = task + 1 < a->p->task_count ? task + 1 : 0;
    }
    return DP_NONE;
}

static bool overfills(const struct annealer *a, int32_t machine) {
    return dp_below(a->p->room[machine], a->taken[machine]);
}

/* Moves a task, mostly to a partner. Others make room for it, and go home to pay for it. */
static bool propose(struct annealer *a, double budget) {
    const struct dp_placing *p = a->p;
    int32_t task = pick(a, p->task_count), from = a->machine[task], other = partner(a, task);
    int32_t to = other != DP_NONE && pick(a, 4) ? a->machine[other] : pick(a, p->machine_count);
    if (from == DP_NONE || to == DP_NONE)
        return false;
    to = to == from && p->home[task] != DP_NONE ? p->home[task] : to;
    if (to == from)
        return false;
    shift(a, task, to);
    if (overfills(a, to))
        shift(a, find(a, to), from);
    else if (!pick(a, 4) && (other = partner(a, task)) != DP_NONE && a->machine[other] == from)
        shift(a, other, to);
    while (a->spent > budget && a->shift_count < MOST_SHIFTS) {
        other = find(a, DP_NONE);
        shift(a, other, p->home[other]);
    }
    for (int32_t i = 0; i < a->shift_count; i++)
        if (overfills(a, a->machine[a->shifted[i]]))
            return false;
    return a->spent <= budget;
}

/* Of two placements that carry the same, the one that has moved less is better. */
static double score(const struct annealer *a, double weight) {
    return a->throughput - weight * a->spent;
}

static void anneal(struct annealer *a, double budget, uint64_t moves, int32_t *best) {
    const struct dp_placing *p = a->p;
    double rates = 0, sizes = 0;
    for (int32_t demand = 0; demand < p->demand_count; demand++) {
        offer(a, demand, 1);
        rates += p->rate[demand];
    }
    for (int32_t task = 0; task < p->task_count; task++) {
        sizes += p->size[task];
        if (a->machine[task] != DP_NONE) {
            a->taken[a->machine[task]] += p->cpu[task];
            a->spent += price(a, task, a->machine[task]);
        }
    }
    refresh(a);
    const double typical = rates / p->demand_count, weight = 0.01 * typical * p->task_count / sizes;
    const double cooling = pow(0.05, 1.0 / (double)moves);
    double now = score(a, weight), highest = now, temperature = 0.4 * typical;
    for (; moves--; temperature *= cooling) {
        a->shift_count = 0;
        if (propose(a, budget)) {
            refresh(a);
            double gain = score(a, weight) - now;
            if (gain >= 0 || dp_chance(&a->random) < exp(gain / temperature)) {
                if ((now += gain) > highest) {
                    highest = now;
                    memcpy(best, a->machine, p->task_count * sizeof *best);
                }
                continue;
            }
        }
        while (a->shift_count--)
            put(a, a->shifted[a->shift_count], a->origin[a->shift_count]);
    }
}

static void index_all(struct annealer *a) {
    const struct dp_placing *p = a->p;
    for (int32_t cell = 0; cell < p->cell_count; cell++)
        a->first_cell[p->own[cell] + 1]++;
    for (int32_t arc = 0; arc < p->arc_count; arc++)
        a->first_cell[arc + 1] += a->first_cell[arc];
    for (int32_t demand = 0; demand < p->demand_count; demand++) {
        a->first_demand[p->source[demand]]++;
        a->first_demand[p->destination[demand]]++;
    }
    for (int32_t task = 0; task < p->task_count; task++)
        a->first_demand[task + 1] += a->first_demand[task];
    for (int32_t demand = 0; demand < p->demand_count; demand++) {
        a->demands[--a->first_demand[p->source[demand]]] = demand;
        a->demands[--a->first_demand[p->destination[demand]]] = demand;
    }
}

bool dp_place(const struct dp_placing *p, double budget, uint64_t moves, uint64_t seed,
              int32_t *machine) {
    struct dp_arena arena = {0};
    struct annealer a = {.p = p, .random = seed};
    DP_TAKE(&arena, a.machine, p->task_count);
    DP_TAKE(&arena, a.first_demand, p->task_count + 1);
    DP_TAKE(&arena, a.demands, 2 * (size_t)p->demand_count);
    DP_TAKE(&arena, a.first_cell, p->arc_count + 1);
    DP_TAKE(&arena, a.load, p->cell_count);
    DP_TAKE(&arena, a.passed, p->cell_count);
    DP_TAKE(&arena, a.offered, p->arc_count);
    DP_TAKE(&arena, a.served, p->arc_count);
    DP_TAKE(&arena, a.stale, p->arc_count);
    DP_TAKE(&arena, a.is_stale, p->arc_count);
    DP_TAKE(&arena, a.taken, p->machine_count);
    if (!arena.failed && p->demand_count && moves) {
        memcpy(a.machine, machine, p->task_count * sizeof *machine);
        index_all(&a);
        anneal(&a, budget, moves, machine);
    }
    dp_arena_free(&arena);
    return !arena.failed;
}
