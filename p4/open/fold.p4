// What the SUME's extern of this name computes. Each step doubles the words that the lowest one sums.
// It slices, since bmv2 shifts by at most 256.
#define FOLD(words) sum = sum ^ (bit<FLOW_BITS>)sum[FLOW_BITS - 1:words * BUCKET_BITS]

action hash_lrc(in bit<FLOW_BITS> in_data, out bit<BUCKET_BITS> result) {
    bit<FLOW_BITS> sum = in_data ^ (in_data >> BUCKET_BITS);
    FOLD(2);
    FOLD(4);
    FOLD(8);
#if 16 * BUCKET_BITS < FLOW_BITS
    FOLD(16);
#endif
#if 32 * BUCKET_BITS < FLOW_BITS
    FOLD(32);
#endif
#if 64 * BUCKET_BITS < FLOW_BITS
    FOLD(64);
#endif
#if 128 * BUCKET_BITS < FLOW_BITS
    FOLD(128);
#endif
#if 256 * BUCKET_BITS < FLOW_BITS
    FOLD(256);
#endif
    result = (bit<BUCKET_BITS>)sum;
}
