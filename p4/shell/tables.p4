#include "../common/tables.p4"
#include "../insert/tables.p4"

// `prober` is where the host's health checks come from. One that is routed back here must not be
// offered to another server.
    action set_service(bit<8> service, bit<2> label_mask, bit<16> offer_tag, address_t prober) {
        meta.service = service;
        meta.label_mask = label_mask;
        meta.offer_tag = offer_tag;
        meta.prober = prober;
    }
    table services {
        key = {
            hdr.ipv6.destination: exact;
            hdr.tcp.destination_port: exact;
        }
        actions = { set_service; NoAction; }
        default_action = NoAction;
        size = SERVICES_SIZE;
    }

// The first row of a bucket's history matrix.
    action offer(bit<CANDIDATES_BITS> ids) {
        meta.ids = (bit<48>)ids;
        meta.tag = meta.offer_tag;
    }
    table candidates {
        key = {
            meta.service: exact;
            meta.bucket: exact;
        }
        actions = { offer; NoAction; }
        default_action = NoAction;
        size = CANDIDATES_SIZE;
    }

// One of its columns.
    action find(bit<HISTORY_BITS> ids) {
        meta.ids = (bit<48>)ids;
        meta.tag = TAG_FIND;
    }
    table history {
        key = {
            meta.service: exact;
            meta.bucket: exact;
            meta.label: exact;
        }
        actions = { find; NoAction; }
        default_action = NoAction;
        size = HISTORY_SIZE;
    }
