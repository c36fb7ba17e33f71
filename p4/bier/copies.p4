// On bmv2, a packet that branches is copied for every neighbour, and as copy 0 for the host.
control TopEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    action set_copy(bitstring_t mask, mac_t source, mac_t destination) {
        meta.mask = mask;
        meta.source_mac = source;
        meta.destination_mac = destination;
    }
    table copies {
        key = {
            hdr.bier.bift_id: exact;
            standard.egress_rid: exact;
        }
        actions = { set_copy; NoAction; }
        default_action = NoAction;
        size = COPIES_SIZE;
    }

    apply {
        if (standard.instance_type != 0) {
            meta.mask = 0;
            copies.apply();
            bitstring_t others = hdr.bier.bitstring & ~meta.mask;
            hdr.bier.bitstring = hdr.bier.bitstring & meta.mask;
            if (hdr.bier.bitstring == 0) {
                mark_to_drop(standard);
            } else if (standard.egress_rid != 0) {
                hdr.ethernet.source = meta.source_mac;
                hdr.ethernet.destination = meta.destination_mac;
                PASS_ON(hdr.bier);
                // Section 6.3.2 of the thesis: the first string names whom the other copies go to,
                // and the second what the first named.
                if (hdr.far.isValid()) {
                    hdr.far.peers = hdr.near.peers;
                    hdr.near.peers = others;
                } else if (hdr.near.isValid() && hdr.shim.peerstrings == 1) {
                    hdr.near.peers = others;
                }
            }
        }
    }
}
