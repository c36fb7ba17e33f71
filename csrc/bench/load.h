/* What the benchmark needs beside the engine. */
#pragma once
#include "ports/threads.h"

/* Frames that are offered round and round. All have `length`, unless there are `starts`. */
struct dp_load {
    const char *bytes;
    size_t length, count, next;
    const uint64_t *starts; /* of each, and then the end of the last */
};

/* Runs `batches` full batches on a memory port, and returns the nanoseconds that the engine took
 * from frames in to frames out. The output of one more goes to the log, and is not timed. */
uint64_t dp_measure(struct dp_worker *worker, struct dp_port *port, struct dp_load *load,
                    size_t batches);

/* Sends the load on a packet socket for that long, at `rate` frames a second or, with 0, as fast
 * as it can. Each millisecond it also writes CLOCK_REALTIME to `probe_fd`. Returns the frames. */
uint64_t dp_generate(int fd, int probe_fd, struct dp_load *load, double rate, uint64_t nanoseconds);

/* Passes frames from a live router's first port to its second for that long, with the drivers and
 * nothing else. They get that MAC address. */
void dp_pass_through(struct dp_worker *worker, const char mac[6], uint64_t nanoseconds);

/* Stands in for a worker's thread for that long, and returns how many frames it has received. What
 * it sends is discarded. */
uint64_t dp_forward_for(struct dp_threads *threads, struct dp_worker *worker, struct dp_port *port,
                        struct dp_load *load, uint64_t nanoseconds);
