// The instructions. machine.c includes this file once for each use, with its own DO and WARP_DO.
//
// A name is the opcode with `_` for `.`, `u32` for `b32`, `ftz` just before the last type, and none
// of the modifiers that parser.py ignores. The error for an unknown instruction gives its name.
//
//   OP(name, R, T, expression)  sets operand 0, of type R, from a, b and c, of type T.
//   DO(name, statement)         is anything else that a thread does alone.
//   WARP_DO(name, statement)    runs once for a warp, when all its threads have arrived.
//
// X(n) is the register of operand n.

#define OP(name, R, T, expression)                                             \
    DO(name, UNUSED T a = get_##T(X(1)), b = get_##T(X(2)), c = get_##T(X(3)); \
       X(0) = put_##R(expression))

// Control

DO(bra, next = X(0))
DO(brx_idx, next = branch_target(m, &X(1), X(0), pc))
DO(ret, STOP(RETURNED))
DO(bar, STOP(AT_BARRIER))
DO(barrier, STOP(AT_BARRIER))

// Warps

WARP_DO(bar_warp, m->now++)
WARP_DO(shfl_bfly_u32, shuffle(warp, BUTTERFLY))
WARP_DO(shfl_idx_u32, shuffle(warp, INDEX))
WARP_DO(shfl_up_u32, shuffle(warp, UP))
WARP_DO(shfl_down_u32, shuffle(warp, DOWN))
WARP_DO(redux_add_s32, REDUCE(s32, a + b))
WARP_DO(redux_min_s32, REDUCE(s32, a < b ? a : b))
WARP_DO(redux_max_s32, REDUCE(s32, a > b ? a : b))
WARP_DO(redux_min_u32, REDUCE(u32, a < b ? a : b))
WARP_DO(redux_max_u32, REDUCE(u32, a > b ? a : b))
WARP_DO(redux_and_u32, REDUCE(u32, a & b))
WARP_DO(redux_or_u32, REDUCE(u32, a | b))
WARP_DO(redux_xor_u32, REDUCE(u32, a ^ b))
WARP_DO(ldmatrix_shared_u16, move_matrices(warp, LOAD, BY_ROWS))
WARP_DO(stmatrix_shared_u16, move_matrices(warp, STORE, BY_ROWS))
WARP_DO(ldmatrix_trans_shared_u16, move_matrices(warp, LOAD, BY_COLUMNS))
WARP_DO(stmatrix_trans_shared_u16, move_matrices(warp, STORE, BY_COLUMNS))

// Memory and moves

#define MOVES(T)                                                       \
    DO(ld_global_##T, load(m, r, GLOBAL, sizeof(T), IS_SIGNED(T), pc)) \
    DO(ld_shared_##T, load(m, r, SHARED, sizeof(T), IS_SIGNED(T), pc)) \
    DO(st_global_##T, store(m, r, GLOBAL, sizeof(T), pc))              \
    DO(st_shared_##T, store(m, r, SHARED, sizeof(T), pc))              \
    OP(ld_param_##T, T, T, a)                                          \
    OP(mov_##T, T, T, a)                                               \
    DO(selp_##T, X(0) = get_pred(X(3)) ? X(1) : X(2))
MOVES(u8) MOVES(u16) MOVES(u32) MOVES(u64) MOVES(f32)
MOVES(s8) MOVES(s16) MOVES(s32) MOVES(s64) MOVES(f64)

OP(pack2_u32, u32, u16, (u32)b << 16 | a)
OP(pack2_u64, u64, u32, joined(a, b))
DO(unpack2_u32, u32 a = X(2); X(0) = (u16)a; X(1) = a >> 16)
DO(unpack2_u64, u64 a = X(2); X(0) = (u32)a; X(1) = a >> 32)

// Predicates

OP(mov_pred, pred, pred, a)
OP(not_pred, pred, pred, !a)
OP(and_pred, pred, pred, a && b)
OP(or_pred, pred, pred, a || b)
OP(xor_pred, pred, pred, a != b)

#define COMPARISONS(T)                       \
    OP(setp_eq_##T, pred, T, a == b)         \
    OP(setp_ne_##T, pred, T, a < b || a > b) \
    OP(setp_lt_##T, pred, T, a < b)          \
    OP(setp_le_##T, pred, T, a <= b)         \
    OP(setp_gt_##T, pred, T, a > b)          \
    OP(setp_ge_##T, pred, T, a >= b)

// Integers. A division by zero has no defined result, and does not trap.

#define INTEGERS(T)                                                          \
    COMPARISONS(T)                                                           \
    OP(add_##T, T, T, a + b)                                                 \
    OP(sub_##T, T, T, a - b)                                                 \
    OP(mul_lo_##T, T, T, a * b)                                              \
    OP(mul_hi_##T, T, T, (unsigned __int128)a * b >> BITS(T))                \
    OP(mad_lo_##T, T, T, a * b + c)                                          \
    OP(div_##T, T, T, !b ? -1 : IS_SIGNED(T) && b == (T)-1 ? -a : a / b)     \
    OP(rem_##T, T, T, !b ? -1 : IS_SIGNED(T) && b == (T)-1 ? 0 : a % b)      \
    OP(neg_##T, T, T, -a)                                                    \
    OP(abs_##T, T, T, a < 0 ? -a : a)                                        \
    OP(min_##T, T, T, a < b ? a : b)                                         \
    OP(max_##T, T, T, a > b ? a : b)                                         \
    OP(shr_##T, T, T, (u32)X(2) < BITS(T) ? a >> (u32)X(2) : a < 0 ? -1 : 0) \
    OP(bfe_##T, T, T, bit_field(a, b, c, IS_SIGNED(T)))
INTEGERS(u16) INTEGERS(u32) INTEGERS(u64)
INTEGERS(s16) INTEGERS(s32) INTEGERS(s64)

#define WIDENING(T, R)               \
    OP(mul_wide_##T, R, T, (R)a * b) \
    OP(mad_wide_##T, R, T, (R)a * b + get_##R(X(3)))
WIDENING(u16, u32) WIDENING(u32, u64)
WIDENING(s16, s32) WIDENING(s32, s64)

#define BITWISE(T)                                              \
    OP(not_##T, T, T, ~a)                                       \
    OP(and_##T, T, T, a & b)                                    \
    OP(or_##T, T, T, a | b)                                     \
    OP(xor_##T, T, T, a ^ b)                                    \
    OP(shl_##T, T, T, (u32)X(2) < BITS(T) ? a << (u32)X(2) : 0) \
    OP(bfi_##T, T, T, with_bit_field(a, b, c, X(4)))            \
    OP(popc_##T, u32, T, __builtin_popcountll(a))               \
    OP(clz_##T, u32, T, a ? __builtin_clzll(a) - 64 + BITS(T) : BITS(T))
BITWISE(u16) BITWISE(u32) BITWISE(u64)

OP(lop3_u32, u32, u32, by_truth_table(a, b, c, X(4)))
OP(prmt_u32, u32, u32, permuted(joined(a, b), c))
OP(shf_l_wrap_u32, u32, u32, joined(a, b) << (c & 31) >> 32)
OP(shf_r_wrap_u32, u32, u32, joined(a, b) >> (c & 31))
OP(shf_l_clamp_u32, u32, u32, joined(a, b) << (c < 32 ? c : 32) >> 32)
OP(shf_r_clamp_u32, u32, u32, joined(a, b) >> (c < 32 ? c : 32))

// Floating point

#define FLOATS(T)                                                  \
    COMPARISONS(T)                                                 \
    OP(setp_equ_##T, pred, T, !(a < b || a > b))                   \
    OP(setp_neu_##T, pred, T, a != b)                              \
    OP(setp_ltu_##T, pred, T, !(a >= b))                           \
    OP(setp_leu_##T, pred, T, !(a > b))                            \
    OP(setp_gtu_##T, pred, T, !(a <= b))                           \
    OP(setp_geu_##T, pred, T, !(a < b))                            \
    OP(setp_nan_##T, pred, T, isunordered(a, b))                   \
    OP(setp_num_##T, pred, T, !isunordered(a, b))                  \
    OP(add_##T, T, T, a + b)                                       \
    OP(sub_##T, T, T, a - b)                                       \
    OP(mul_##T, T, T, a * b)                                       \
    OP(div_##T, T, T, a / b)                                       \
    OP(fma_##T, T, T, FMA(a, b, c))                                \
    OP(rcp_##T, T, T, 1 / a)                                       \
    OP(sqrt_##T, T, T, sqrt(a))                                    \
    OP(neg_##T, T, T, -a)                                          \
    OP(abs_##T, T, T, fabs(a))                                     \
    OP(copysign_##T, T, T, copysign(b, a))                         \
    OP(min_##T, T, T, minimum(a, b))                               \
    OP(max_##T, T, T, maximum(a, b))                               \
    OP(min_NaN_##T, T, T, isunordered(a, b) ? NAN : minimum(a, b)) \
    OP(max_NaN_##T, T, T, isunordered(a, b) ? NAN : maximum(a, b))
FLOATS(f32) FLOATS(ftz_f32) FLOATS(f64)

OP(fma_rm_f32, f32, f32, fma_down(a, b, c))
OP(fma_rm_ftz_f32, ftz_f32, ftz_f32, fma_down(a, b, c))

// Approximations, with the bounds of NVIDIA's "Parallel Thread Execution ISA". `noise` is 0 or 1.

#define APPROXIMATIONS(T)                                                         \
    OP(div_full_##T, T, T, within_ulps((f64)a / b, noise * 2))                    \
    OP(div_approx_##T, T, T, within_ulps((f64)a / b, noise * 2))                  \
    OP(rcp_approx_##T, T, T, within_ulps(1.0 / a, noise))                         \
    OP(ex2_approx_##T, T, T, within_ulps(exp2(a), noise * 2))                     \
    OP(sqrt_approx_##T, T, T, within_relative(sqrt(a), noise * 0x1p-23))          \
    OP(rsqrt_approx_##T, T, T, within_relative(1 / sqrt(a), noise * exp2(-22.9))) \
    OP(lg2_approx_##T, T, T, within(log2(a), noise * 0x1p-22 * fmax(fabs(log2(a)), 1)))
APPROXIMATIONS(f32) APPROXIMATIONS(ftz_f32)

OP(rsqrt_approx_f64, f64, f64, 1 / sqrt(a))
OP(rsqrt_approx_ftz_f64, f64, f64, upper_half(1 / sqrt(upper_half(a))))
OP(rcp_approx_ftz_f64, f64, f64, upper_half(1 / upper_half(a)))

// Conversions

#define CAST(R, T) OP(cvt_##R##_##T, R, T, a)
#define CASTS_TO(R)                                    \
    CAST(R, u8) CAST(R, u16) CAST(R, u32) CAST(R, u64) \
    CAST(R, s8) CAST(R, s16) CAST(R, s32) CAST(R, s64)
CASTS_TO(u8) CASTS_TO(u16) CASTS_TO(u32) CASTS_TO(u64) CASTS_TO(f32)
CASTS_TO(s8) CASTS_TO(s16) CASTS_TO(s32) CASTS_TO(s64) CASTS_TO(f64)
CAST(f32, f64) CAST(f64, f32) CAST(f64, ftz_f32)

#define TO_INTEGER(mode, function, R, T) OP(cvt_##mode##_##R##_##T, R, T, SATURATED(R, function(a)))
#define ROUNDING(mode, function)                                              \
    OP(cvt_##mode##_f32_f32, f32, f32, function(a))                           \
    OP(cvt_##mode##_f32_ftz_f32, f32, ftz_f32, function(a))                   \
    OP(cvt_##mode##_f64_f64, f64, f64, function(a))                           \
    TO_INTEGER(mode, function, s32, f32) TO_INTEGER(mode, function, s32, f64) \
    TO_INTEGER(mode, function, u32, f32) TO_INTEGER(mode, function, u32, f64) \
    TO_INTEGER(mode, function, s64, f32) TO_INTEGER(mode, function, s64, f64) \
    TO_INTEGER(mode, function, u64, f32) TO_INTEGER(mode, function, u64, f64) \
    TO_INTEGER(mode, function, s32, ftz_f32)
ROUNDING(rni, rint) ROUNDING(rzi, trunc) ROUNDING(rmi, floor) ROUNDING(rpi, ceil)

OP(cvt_sat_f32_f32, f32, f32, minimum(maximum(a, 0), 1))
OP(cvt_sat_f32_ftz_f32, f32, ftz_f32, minimum(maximum(a, 0), 1))

#undef DO
#undef WARP_DO
