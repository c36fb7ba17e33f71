#include "../common/tables.p4"

// A neighbour's entry asks for zeros in all the bits outside its F-BM, so a hit says that it alone
// suffices. No two entries match one packet.
    action set_neighbour(wire_t port, address_t via) {
        meta.next_port = port;
        meta.via = via;
    }
    table one_neighbour {
        key = {
            hdr.bier.bift_id: ternary;
            hdr.bier.bitstring: ternary;
        }
        actions = { set_neighbour; NoAction; }
        default_action = NoAction;
        size = ONE_NEIGHBOUR_SIZE;
    }

#ifdef REPLICATES
// `known` has the router's own bit, and those that have one neighbour.
    action set_known(bitstring_t known, bit<16> largest_frame) {
        meta.mask = known;
        meta.largest_frame = largest_frame;
    }
    table sets {
        key = { hdr.bier.bift_id: exact; }
        actions = { set_known; NoAction; }
        default_action = NoAction;
        size = SETS_SIZE;
    }
#endif
