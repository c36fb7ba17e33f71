// The top for the NetFPGA SUME.
#include <core.p4>
#include <sume_switch.p4>
#include "program.p4"

#define HOST_PORTS 0xaa

struct digest_t {
    bit<256> unused;
}

@Xilinx_MaxLatency(1)
@Xilinx_ControlWidth(0)
extern void hash_lrc(in bit<FLOW_BITS> in_data, out bit<BUCKET_BITS> result);

@Xilinx_MaxPacketRegion(16384)
parser TopParser(packet_in packet, out headers_t hdr, out metadata_t meta, out digest_t digest,
                 inout sume_metadata_t sume_metadata) {
    state start {
#include PART(metadata)
        digest.unused = 0;
        transition parse_ethernet;
    }
#include PART(parser)
}

control TopPipe(inout headers_t hdr, inout metadata_t meta, inout digest_t digest,
                inout sume_metadata_t sume_metadata) {
#include PART(tables)
    apply {
        meta.in_port = (wire_t)sume_metadata.src_port;
        meta.frame_size = sume_metadata.pkt_len;
#include PART(logic)
        sume_metadata.pkt_len = meta.frame_size;
        if (meta.out_port != HOST) {
            sume_metadata.dst_port = (port_t)meta.out_port;
        } else if ((sume_metadata.src_port & HOST_PORTS) == 0) {
            sume_metadata.dst_port = sume_metadata.src_port << 1;
        } else {
            sume_metadata.dst_port = sume_metadata.src_port >> 1;
        }
    }
}

@Xilinx_MaxPacketRegion(16384)
control TopDeparser(packet_out packet, in headers_t hdr, in metadata_t meta, inout digest_t digest,
                    inout sume_metadata_t sume_metadata) {
    apply {
#include PART(deparser)
    }
}

SimpleSumeSwitch(TopParser(), TopPipe(), TopDeparser()) main;
