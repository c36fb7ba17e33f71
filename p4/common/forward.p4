// Finds the neighbour for meta.towards, unless the program has named one, and sends the frame there.
        if (is_routed && meta.towards[127:120] != 0xff) {
            routes.apply();
            if (meta.via == 0) {
                meta.via = meta.towards;
            }
        }
        if (meta.next_port != HOST) {
            neighbours.apply();
            if (meta.frame_size + growth <= meta.largest_frame) {
                meta.out_port = meta.next_port;
                meta.frame_size = meta.frame_size + growth;
                hdr.ethernet.source = meta.source_mac;
                hdr.ethernet.destination = meta.destination_mac;
            }
        }
        bool leaves = meta.out_port != HOST;
        if (leaves && is_routed) {
            hdr.ipv6.hop_limit = hdr.ipv6.hop_limit - 1;
        }
