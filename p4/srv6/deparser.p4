#include "../insert/deparser.p4"
        packet.emit(hdr.later_7);
        packet.emit(hdr.later_6);
        packet.emit(hdr.later_5);
        packet.emit(hdr.later_4);
        packet.emit(hdr.later_3);
        packet.emit(hdr.later_2);
        packet.emit(hdr.later_1);
        packet.emit(hdr.next_segment);
