// Stands in for the board around a SUME top, on bmv2. A test frame is an Ethernet header, then a
// sume_metadata_t, then the packet. It comes back in the same form.
header tuple_h {
    bit<96> rest;
    port_t dst_port;
    port_t src_port;
    bit<16> pkt_len;
}

struct outer_headers_t {
    ethernet_h ethernet;
    tuple_h tuple_in;
    headers_t inner;
}

struct outer_metadata_t {
    metadata_t inner;
    digest_t digest;
    sume_metadata_t sume;
}

parser OuterParser(packet_in packet, out outer_headers_t hdr, inout outer_metadata_t meta,
              inout standard_metadata_t standard) {
    TopParser() top;
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ethertype) {
            0x88b6: parse_test;
            default: accept;
        }
    }
    state parse_test {
        packet.extract(hdr.tuple_in);
        meta.sume.src_port = hdr.tuple_in.src_port;
        meta.sume.pkt_len = hdr.tuple_in.pkt_len;
        top.apply(packet, hdr.inner, meta.inner, meta.digest, meta.sume);
        transition accept;
    }
}

control Pipe(inout outer_headers_t hdr, inout outer_metadata_t meta,
             inout standard_metadata_t standard) {
    TopPipe() top;
    apply {
        standard.egress_spec = standard.ingress_port;
        if (hdr.tuple_in.isValid()) {
            top.apply(hdr.inner, meta.inner, meta.digest, meta.sume);
            hdr.tuple_in.rest[15:0] = meta.sume.send_dig_to_cpu ++ meta.sume.drop;
            hdr.tuple_in.dst_port = meta.sume.dst_port;
            hdr.tuple_in.src_port = meta.sume.src_port;
            hdr.tuple_in.pkt_len = meta.sume.pkt_len;
        }
    }
}

control OuterEgress(inout outer_headers_t hdr, inout outer_metadata_t meta,
               inout standard_metadata_t standard) {
    apply {}
}

control Nothing(inout outer_headers_t hdr, inout outer_metadata_t meta) {
    apply {}
}

control Emit(packet_out packet, in headers_t hdr) {
    apply {
#include PART(deparser)
    }
}

control OuterDeparser(packet_out packet, in outer_headers_t hdr) {
    Emit() top;
    apply {
        packet.emit(hdr.ethernet);
        packet.emit(hdr.tuple_in);
        top.apply(packet, hdr.inner);
    }
}

V1Switch(OuterParser(), Nothing(), Pipe(), OuterEgress(), Nothing(), OuterDeparser()) main;
