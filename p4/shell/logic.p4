#include "../common/admit.p4"
        // A packet for a VIP that gets no list follows the VIP's route, which leads to the host.
        if (is_routed && hdr.tcp.isValid()) {
            if (services.apply().hit) {
                bit<BUCKET_BITS> folded;
                hash_lrc(hdr.ipv6.source ++ hdr.ipv6.destination ++ hdr.ipv6.next_header ++
                         hdr.tcp.source_port ++ hdr.tcp.destination_port, folded);
                meta.bucket = (bit<20>)folded;
                if (hdr.ipv6.source != meta.prober) {
                    if (hdr.tcp.syn == 1) {
                        candidates.apply();
                    } else if (hdr.tcp.ack == 1 && hdr.timestamps.isValid()) {
                        meta.label = hdr.timestamps.echo[1:0] & meta.label_mask;
                        history.apply();
                    }
                }
            }
        }
#include "../insert/resolve.p4"
#include "../common/forward.p4"
#include "../insert/write.p4"
