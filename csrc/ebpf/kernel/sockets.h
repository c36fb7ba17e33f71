/* The program of the XDP driver without `ebpf`. It sends each queue's frames to its socket. */
#include "ebpf/kernel/selector.h"

SECTION("xdp") int dp_sockets(struct xdp_md *xdp) {
    return xdp_is_ours(xdp) ? to_socket(xdp) : XDP_PASS;
}
