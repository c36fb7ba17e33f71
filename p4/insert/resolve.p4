// Turns meta.ids into addresses.
        meta.id_0 = meta.ids[11:0];
        meta.id_1 = meta.ids[23:12];
        meta.id_2 = meta.ids[35:24];
        meta.id_3 = meta.ids[47:36];
        bit<8> segments = 0;
        if (meta.id_0 != 0) {
            segments_0.apply();
            is_routed = is_routed && meta.sid_0 != 0;
            segments = 1;
        }
        if (meta.id_1 != 0) {
            segments_1.apply();
            is_routed = is_routed && meta.sid_1 != 0;
            segments = 2;
        }
        if (meta.id_2 != 0) {
            segments_2.apply();
            is_routed = is_routed && meta.sid_2 != 0;
            segments = 3;
        }
        if (meta.id_3 != 0) {
            segments_3.apply();
            is_routed = is_routed && meta.sid_3 != 0;
            segments = 4;
        }
        if (segments != 0) {
            meta.towards = meta.sid_0;
            growth = ((bit<16>)segments << 4) + 24;
        }
