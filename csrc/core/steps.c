#include "core/steps.h"

void dp_run_steps(struct dp_step *steps, size_t count) {
    for (size_t i = 0; i < count; i++)
        steps[i].result = steps[i].function(steps[i].arguments);
}

void dp_copy(void *to, const void *from, size_t size) {
    if (size)
        memcpy(to, from, size);
}

void dp_clear(void *memory, size_t size) { memset(memory, 0, size); }
