/* How other threads reach a worker's state. They list calls of the engine's functions, and the list
 * is run as a whole between two batches. So no worker ever waits for Python. */
#pragma once
#include "core/worker.h"

enum { DP_STEP_ARGUMENTS = 6 };

struct dp_step {
    uint64_t (*function)(const uint64_t *arguments);
    uint64_t arguments[DP_STEP_ARGUMENTS];
    uint64_t result;
};

/* binding.py makes a table of these, for the functions that take only integers and pointers. */
struct dp_step_function {
    const char *name;
    uint64_t (*function)(const uint64_t *arguments);
};

void dp_run_steps(struct dp_step *steps, size_t count);

/* Steps that store or read plain memory. */
void dp_copy(void *to, const void *from, size_t size);
void dp_clear(void *memory, size_t size);
