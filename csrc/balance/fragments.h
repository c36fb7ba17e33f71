/* Lets the later fragments of a datagram follow its first, which alone has the ports. */
#pragma once
#include "balance/balance.h"
#include "balance/segment.h"

/* Gives the ports of `packet`, a fragment for `vip` that is `frame` or lies within it. If false the
 * frame is gone: dropped, or held until the first fragment comes, and then routed again. */
bool dp_fragment_ports(struct dp_worker *worker, struct dp_fragments *fragments,
                       struct dp_frame *frame, const struct dp_frame *packet,
                       const union dp_address *vip, struct dp_ports *ports);
