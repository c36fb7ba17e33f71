// The SRH that is inserted, in the order of the wire. Segment 0 is visited first.
    srh_h new_srh;
    segment_h last_segment;
    segment_h segment_3;
    segment_h segment_2;
    segment_h segment_1;
    segment_h segment_0;
