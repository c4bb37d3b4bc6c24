// PTX's types, how a 64-bit register holds each, and the arithmetic that C lacks.

#pragma once

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define INTEGER_TYPE(T, C)                                  \
    typedef C T;                                            \
    static inline T get_##T(uint64_t bits) { return bits; } \
    static inline uint64_t put_##T(T x) { return x; }

INTEGER_TYPE(u8, uint8_t)
INTEGER_TYPE(s8, int8_t)
INTEGER_TYPE(u16, uint16_t)
INTEGER_TYPE(s16, int16_t)
INTEGER_TYPE(u32, uint32_t)
INTEGER_TYPE(s32, int32_t)
INTEGER_TYPE(u64, uint64_t)
INTEGER_TYPE(s64, int64_t)

typedef bool pred;
static inline pred get_pred(u64 bits) { return bits & 1; }
static inline u64 put_pred(pred x) { return x; }

typedef float f32;
typedef union {
    u32 bits;
    f32 value;
} Single;
static inline f32 get_f32(u64 bits) { return (Single){.bits = bits}.value; }
static inline u64 put_f32(f32 x) { return (Single){.value = x}.bits; }

typedef double f64;
typedef union {
    u64 bits;
    f64 value;
} Double;
static inline f64 get_f64(u64 bits) { return (Double){.bits = bits}.value; }
static inline u64 put_f64(f64 x) { return (Double){.value = x}.bits; }

// With .ftz, subnormal operands and results become zero.
typedef float ftz_f32;
static inline f32 flushed(f32 x) { return fabsf(x) < FLT_MIN ? copysignf(0, x) : x; }
static inline f32 get_ftz_f32(u64 bits) { return flushed(get_f32(bits)); }
static inline u64 put_ftz_f32(f32 x) { return put_f32(flushed(x)); }

#define BITS(T) (8 * (int)sizeof(T))
#define IS_SIGNED(T) ((T)(-1) < 0)
#define FMA(a, b, c) _Generic(a, f32: fmaf, f64: fma)(a, b, c)

// These pass over a NaN, and take -0 to be less than +0.
static inline f64 minimum(f64 a, f64 b) {
    return a < b || b != b || (a == b && signbit(a)) ? a : b;
}
static inline f64 maximum(f64 a, f64 b) {
    return a > b || b != b || (a == b && signbit(b)) ? a : b;
}

// Convert a whole number to an integer type. It saturates, and a NaN becomes zero.
#define LARGEST(T) ((T)(UINT64_MAX >> (64 - BITS(T) + IS_SIGNED(T))))
#define SMALLEST(T) ((T)~LARGEST(T))
#define SATURATED(T, x) \
    (isnan(x) ? 0 : (x) >= (f64)LARGEST(T) ? LARGEST(T) : (x) <= SMALLEST(T) ? SMALLEST(T) : (T)(x))

// Return a * b + c, rounded towards minus infinity.
static f32 fma_down(f32 a, f32 b, f32 c) {
    f32 nearest = fmaf(a, b, c);
    return fma(a, b, (f64)c - nearest) < 0 ? nextafterf(nearest, -INFINITY) : nearest;
}

// Return a float that is within `bound` of `exact`, and depends on nothing else.
static inline f32 within(f64 exact, f64 bound) {
    f32 nearest = exact;
    if (!isnormal(nearest) || exact == 1) return nearest;  // the special cases are exact
    u64 hash = put_f64(exact);
    hash = (hash ^ hash >> 32) * 0x9E3779B97F4A7C15;
    f32 result = exact + bound * ((s64)hash * 0x1p-63);
    return fabs(result - exact) <= bound && isnormal(result) ? result : nearest;
}

static inline f32 within_relative(f64 exact, f64 bound) {
    return within(exact, bound * fabs(exact));
}

static inline f32 within_ulps(f64 exact, f64 ulps) {
    f64 power_of_two = get_f64(put_f64(exact) & 0x7FF0000000000000);
    return within(exact, ulps * FLT_EPSILON * power_of_two);
}

static inline f64 upper_half(f64 x) { return get_f64(put_f64(x) >> 32 << 32); }

static inline u64 low_bits(int count) { return count >= 64 ? UINT64_MAX : (1ull << count) - 1; }

// bfe. A signed `a` has been extended to 64 bits.
static u64 bit_field(u64 a, u8 start, u8 length, bool is_signed) {
    u64 rest = is_signed ? (u64)((s64)a >> (start < 63 ? start : 63)) : start < 64 ? a >> start : 0;
    bool negative = is_signed && length && rest >> (length < 64 ? length - 1 : 63) & 1;
    return negative ? rest | ~low_bits(length) : rest & low_bits(length);
}

// bfi
static u64 with_bit_field(u64 field, u64 base, u8 start, u8 length) {
    if (start >= 64) return base;
    u64 mask = low_bits(length) << start;
    return (base & ~mask) | (field << start & mask);
}

// lop3
static u32 by_truth_table(u32 a, u32 b, u32 c, u8 table) {
    u32 result = 0;
    for (int row = 0; row < 8; row++) {
        if (table >> row & 1)
            result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    }
    return result;
}

static inline u64 joined(u32 low, u32 high) { return (u64)high << 32 | low; }

// prmt
static u32 permuted(u64 bytes, u32 selectors) {
    u32 result = 0;
    for (int n = 0; n < 4; n++, selectors >>= 4) {
        s8 byte = bytes >> 8 * (selectors & 7);
        result |= (u32)(u8)(selectors & 8 ? byte >> 7 : byte) << 8 * n;
    }
    return result;
}
