#include "../insert/deparser.p4"
        packet.emit(hdr.tcp);
        packet.emit(hdr.first_option);
#if DATA_OFFSET_LIMIT >= 15
        packet.emit(hdr.block_3);
#endif
#if DATA_OFFSET_LIMIT >= 13
        packet.emit(hdr.block_2);
#endif
#if DATA_OFFSET_LIMIT >= 11
        packet.emit(hdr.block_1);
        packet.emit(hdr.second_option);
#endif
        packet.emit(hdr.timestamps);
