#include "../common/admit.p4"
        bool is_bier = false;
        if (is_for_us && hdr.bier.isValid()) {
            is_bier = meta.is_external == 0 && hdr.bier.version == 0 && hdr.bier.ttl > 1 &&
                      hdr.bier.length_code == LENGTH_CODE && hdr.bier.bitstring != 0;
        }
        if (is_bier) {
            one_neighbour.apply();
        }
#ifdef REPLICATES
        if (is_bier && meta.next_port == HOST) {
            sets.apply();
            if ((hdr.bier.bitstring & ~meta.mask) == 0 && meta.frame_size <= meta.largest_frame) {
                standard.mcast_grp = (bit<16>)meta.in_port;
            }
        }
#endif
#include "../common/forward.p4"
        if (leaves && is_bier) {
            PASS_ON(hdr.bier);
        }
