#include "../common/admit.p4"
        if (is_routed) {
            policies.apply();
        }
        if (meta.is_end == 1) {
            // The host checks TLVs, and answers a faulty SRH.
            is_routed = false;
            if (hdr.srh.isValid() && hdr.next_segment.isValid()) {
                bit<9> entries_listed = (bit<9>)hdr.srh.last_entry + 1;
                is_routed = (bit<10>)hdr.srh.extension_length == (bit<10>)entries_listed << 1 &&
                            (bit<9>)hdr.srh.segments_left <= entries_listed;
                meta.towards = hdr.next_segment.address;
            }
        }
#include "../insert/resolve.p4"
#include "../common/forward.p4"
#include "../insert/write.p4"
        if (leaves && meta.is_end == 1) {
            hdr.srh.segments_left = hdr.srh.segments_left - 1;
            hdr.ipv6.destination = meta.towards;
        }
