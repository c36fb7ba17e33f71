// Our own declaration of the SimpleSumeSwitch, for open compilers. SDNet brings the real one.
#include <core.p4>

// Ports are bits: 0, 2, 4 and 6 are nf0 to nf3, and the next higher bit is each one's way to the host.
typedef bit<8> port_t;

struct sume_metadata_t {
    bit<16> dma_q_size;
    bit<16> nf3_q_size;
    bit<16> nf2_q_size;
    bit<16> nf1_q_size;
    bit<16> nf0_q_size;
    bit<8> send_dig_to_cpu;
    bit<8> drop;
    port_t dst_port;
    port_t src_port;
    bit<16> pkt_len;
}

parser SumeParser<H, M, D>(packet_in packet, out H headers, out M metadata, out D digest,
                           inout sume_metadata_t sume);
control SumePipeline<H, M, D>(inout H headers, inout M metadata, inout D digest,
                              inout sume_metadata_t sume);
control SumeDeparser<H, M, D>(packet_out packet, in H headers, in M metadata, inout D digest,
                              inout sume_metadata_t sume);
package SimpleSumeSwitch<H, M, D>(SumeParser<H, M, D> first, SumePipeline<H, M, D> second,
                                  SumeDeparser<H, M, D> third);
