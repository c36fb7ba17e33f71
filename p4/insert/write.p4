// Inserts the SRH, as Linux's `mode inline` does.
        if (leaves && segments != 0) {
            hdr.new_srh.setValid();
            hdr.new_srh.next_header = hdr.ipv6.next_header;
            hdr.new_srh.extension_length = (segments + 1) << 1;
            hdr.new_srh.routing_type = ROUTING_SRH;
            hdr.new_srh.segments_left = segments;
            hdr.new_srh.last_entry = segments;
            hdr.new_srh.flags = 0;
            hdr.new_srh.tag = meta.tag;
            hdr.last_segment.setValid();
            hdr.last_segment.address = hdr.ipv6.destination;
            hdr.segment_0.setValid();
            hdr.segment_0.address = meta.sid_0;
            if (segments > 1) {
                hdr.segment_1.setValid();
                hdr.segment_1.address = meta.sid_1;
            }
            if (segments > 2) {
                hdr.segment_2.setValid();
                hdr.segment_2.address = meta.sid_2;
            }
            if (segments > 3) {
                hdr.segment_3.setValid();
                hdr.segment_3.address = meta.sid_3;
            }
            hdr.ipv6.next_header = PROTOCOL_ROUTING;
            hdr.ipv6.payload_length = hdr.ipv6.payload_length + growth;
            hdr.ipv6.destination = meta.sid_0;
        }
