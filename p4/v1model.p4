// The top for bmv2. The host's end of port n is port n + 128.
#include <core.p4>
#include <v1model.p4>
#define CAN_REPLICATE
#include "program.p4"
#include "open/fold.p4"

parser TopParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                 inout standard_metadata_t standard) {
    state start {
        transition parse_ethernet;
    }
#include PART(parser)
}

control TopPipe(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
#include PART(tables)
    apply {
        meta.in_port = (wire_t)standard.ingress_port;
        meta.frame_size = (bit<16>)standard.packet_length;
#include PART(logic)
        if (meta.out_port != HOST) {
            standard.egress_spec = (bit<9>)meta.out_port;
        } else {
            standard.egress_spec = standard.ingress_port ^ 128;
        }
    }
}

#ifdef REPLICATES
#include PART(copies)
#else
control TopEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {
    apply {}
}
#endif

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control TopDeparser(packet_out packet, in headers_t hdr) {
    apply {
#include PART(deparser)
    }
}

V1Switch(TopParser(), NoChecksum(), TopPipe(), TopEgress(), NoChecksum(), TopDeparser()) main;
