        packet.emit(hdr.ethernet);
        packet.emit(hdr.ipv6);
        packet.emit(hdr.srh);
        packet.emit(hdr.bier);
#ifdef REPLICATES
        packet.emit(hdr.shim);
        packet.emit(hdr.near);
        packet.emit(hdr.far);
#endif
