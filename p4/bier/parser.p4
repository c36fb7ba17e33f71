#include "../common/parser.p4"
    state after_ipv6 {
        transition accept;
    }
    state after_srh {
        transition accept;
    }
    state other_ethertype {
        transition select(hdr.ethernet.ethertype) {
            ETHERTYPE_BIER: parse_bier;
            default: accept;
        }
    }
    state parse_bier {
        packet.extract(hdr.bier);
#ifndef REPLICATES
        transition accept;
    }
#else
        transition select(hdr.bier.protocol) {
            BIER_PROTOCOL_SHIM: parse_shim;
            default: accept;
        }
    }
    state parse_shim {
        packet.extract(hdr.shim);
        transition select(hdr.shim.kind, hdr.shim.peerstrings) {
            (SHIM_DATA, 1): parse_near;
            (SHIM_DATA, 2): parse_near;
            default: accept;
        }
    }
    state parse_near {
        packet.extract(hdr.near);
        transition select(hdr.shim.peerstrings) {
            2: parse_far;
            default: accept;
        }
    }
    state parse_far {
        packet.extract(hdr.far);
        transition accept;
    }
#endif
