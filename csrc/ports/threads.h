/* The threads of a live router's workers. They run C and nothing else. */
#pragma once
#include "core/steps.h"
#include "core/workers.h"

struct dp_threads;

/* `news` is an eventfd, which is written when a worker has set `calling`. */
struct dp_threads *dp_threads_new(struct dp_worker **workers, size_t count, int news);
/* A step for all workers, once their threads have ended. It gives up the descriptors. */
void dp_threads_close(struct dp_threads *threads);
void dp_threads_free(struct dp_threads *threads);

/* `cpus` has one for each worker, or is NULL. Gives 0, or an errno. */
int dp_threads_start(struct dp_threads *threads, const int *cpus);

/* False if a worker has not ended in time. Its memory must then never be freed. */
bool dp_threads_stop(struct dp_threads *threads, uint64_t patience);

/* Runs steps while the workers in the bit mask are between batches: on the last of them to get
 * there, or on this thread if they all sleep. False if the router was stopped before one got there.
 */
bool dp_threads_run(struct dp_threads *threads, uint32_t workers, struct dp_step *steps,
                    size_t count);

/* For how many nanoseconds a worker has been at its present batch; 0 if it sleeps. */
uint64_t dp_threads_busy_for(const struct dp_threads *threads, size_t index);

/* The most nanoseconds for which steps have kept a worker from forwarding, since the last call. */
uint64_t dp_threads_longest_pause(struct dp_threads *threads);

/* For a thread that stands in for a worker's own: it may use the worker only between these two.
 * The first gives false once the router is stopping. */
bool dp_threads_enter(struct dp_threads *threads, struct dp_worker *worker);
void dp_threads_leave(struct dp_threads *threads, struct dp_worker *worker);
