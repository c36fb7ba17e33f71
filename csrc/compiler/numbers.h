/* Python's arithmetic, where it differs from C's. */
#pragma once
#include "core/frame.h"

#include <math.h>

__extension__ typedef __int128 int128_t;
__extension__ typedef unsigned __int128 uint128_t;

#define DP_FLOOR_DIVIDE(a, b) ((a) / (b) - ((a) % (b) != 0 && ((a) < 0) != ((b) < 0)))
#define DP_MODULO(a, b) ((a) % (b) + ((a) % (b) != 0 && ((a) < 0) != ((b) < 0) ? (b) : 0))

/* Its sign is the divisor's. */
static inline double dp_float_modulo(double a, double b) {
    double rest = fmod(a, b);
    return !rest ? copysign(0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

/* The quotient that goes with that remainder, which is a whole number but for rounding. */
static inline double dp_float_floor_divide(double a, double b) {
    double rest = fmod(a, b), quotient = (a - rest) / b - (rest && (rest < 0) != (b < 0));
    return !quotient ? copysign(0, a / b) : floor(quotient) + (quotient - floor(quotient) > 0.5);
}

DP_INLINE int64_t dp_count_ones(uint128_t bits) {
    return __builtin_popcountll((uint64_t)bits) + __builtin_popcountll((uint64_t)(bits >> 64));
}

DP_INLINE int64_t dp_bit_length(uint128_t bits) {
    return bits >> 64 ? 128 - __builtin_clzll((uint64_t)(bits >> 64))
           : bits     ? 64 - __builtin_clzll((uint64_t)bits)
                      : 0;
}

/* A map's word for a float. Adding 0 leaves only one form of zero. */
DP_INLINE uint64_t dp_word_of(double value) {
    return (union {
               double real;
               uint64_t word;
           }){value + 0.0}
        .word;
}

DP_INLINE double dp_float_of(uint64_t word) {
    return (union {
               uint64_t word;
               double real;
           }){word}
        .real;
}
