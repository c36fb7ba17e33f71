/* Counts traffic by its port, and its source and destination address. */
#pragma once
#include "core/map.h"

struct dp_meter {
    struct dp_map *pairs;
    struct dp_counter *unmetered; /* packets of pairs for which the map has no room */
};

/* An ingress hook, whose argument is the meter. */
void dp_meter(struct dp_worker *worker, struct dp_frame **frames, size_t count);
