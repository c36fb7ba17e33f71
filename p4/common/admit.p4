// Whether the board may touch the frame. Nothing is changed before a neighbour is found, so that
// whatever stops on the way reaches the host as it came.
        bool is_for_us = false;
        if (ports.apply().hit) {
            is_for_us = hdr.ethernet.isValid() && hdr.ethernet.destination == meta.own_mac;
        }

        bool is_routed = false;
        if (is_for_us && hdr.ipv6.isValid()) {
            // Sources that begin with 00, fe or ff may be unspecified, link-local or multicast.
            is_routed = hdr.ipv6.version == 6 && hdr.ipv6.payload_length == meta.frame_size - 54 &&
                        hdr.ipv6.hop_limit > 1 && hdr.ipv6.source[127:120] != 0 &&
                        hdr.ipv6.source[127:120] < 0xfe;
            bit<8> upper = hdr.ipv6.next_header;
            if (hdr.srh.isValid()) {
                upper = hdr.srh.next_header;
                bit<16> srh_size = ((bit<16>)hdr.srh.extension_length + 1) << 3;
                is_routed = is_routed && meta.is_external == 0 && srh_size <= hdr.ipv6.payload_length;
            }
            if (upper == PROTOCOL_HOP_BY_HOP || upper == PROTOCOL_ROUTING ||
                upper == PROTOCOL_FRAGMENT || upper == PROTOCOL_AUTHENTICATION ||
                upper == PROTOCOL_OPTIONS || upper == PROTOCOL_ICMPV6) {
                is_routed = false;
            }
            meta.towards = hdr.ipv6.destination;
        }
        if (is_routed && meta.is_external == 1) {
            edge_prefixes.apply();
            edge_addresses.apply();
            is_routed = meta.is_open == 1 && meta.is_guarded == 0;
        }

        bit<16> growth = 0;
