#pragma once
#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "the eBPF programs need a little-endian machine"
#endif
#define htobe16 __builtin_bswap16
#define htobe32 __builtin_bswap32
#define htobe64 __builtin_bswap64
#define be16toh __builtin_bswap16
#define be32toh __builtin_bswap32
#define be64toh __builtin_bswap64
#define le64toh(value) (value)
