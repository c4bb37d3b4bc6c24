// The instructions that exchange values between the threads of a warp.

#pragma once

#include "memory.h"
#include "values.h"

// A warp whose threads have all stopped at the instruction `pc`.
typedef struct {
    Machine *m;
    int first_thread, pc;
} Warp;

static u64 *operand(Warp warp, int lane, int n) {
    const Job *job = warp.m->job;
    size_t thread = warp.first_thread + lane;
    return &warp.m->registers[thread * job->register_count + job->code[warp.pc].operands[n]];
}

typedef enum { BUTTERFLY, INDEX, UP, DOWN } Shuffle;

static int source_lane(Shuffle mode, int lane, u32 b, u32 c) {
    int step = b & 31, segment = c >> 8 & 31;
    int start = lane & segment, limit = start | (c & 31 & ~segment);
    if (mode == UP) return lane - step >= limit ? lane - step : lane;
    int source = mode == BUTTERFLY ? lane ^ step
                 : mode == DOWN    ? lane + step
                                   : start | (step & ~segment);
    return source <= limit ? source : lane;
}

static void shuffle(Warp warp, Shuffle mode) {
    u32 values[WARP];
    for (int lane = 0; lane < WARP; lane++) values[lane] = *operand(warp, lane, 1);
    for (int lane = 0; lane < WARP; lane++) {
        int source = source_lane(mode, lane, *operand(warp, lane, 2), *operand(warp, lane, 3));
        *operand(warp, lane, 0) = values[source];
    }
}

// redux: each thread gets the reduction over the lanes in its mask.
#define REDUCE(T, expression)                                                              \
    T values[WARP];                                                                        \
    for (int lane = 0; lane < WARP; lane++) values[lane] = *operand(warp, lane, 1);        \
    for (int lane = 0; lane < WARP; lane++) {                                              \
        T a = values[lane];                                                                \
        for (u32 rest = *operand(warp, lane, 2) & ~(1u << lane); rest; rest &= rest - 1) { \
            T b = values[__builtin_ctz(rest)];                                             \
            a = expression;                                                                \
        }                                                                                  \
        *operand(warp, lane, 0) = a;                                                       \
    }

typedef enum { LOAD, STORE } Direction;
typedef enum { BY_ROWS, BY_COLUMNS } Order;

// ldmatrix and stmatrix move matrices of 8×8 halves. Each lane gives the address of one row, and
// holds two halves of each matrix.
static void move_matrices(Warp warp, Direction direction, Order order) {
    Machine *m = warp.m;
    int matrices = m->job->code[warp.pc].operand_count - 2;
    u64 rows[WARP];
    for (int lane = 0; lane < 8 * matrices; lane++) {
        m->job->thread = warp.first_thread + lane;
        rows[lane] = *operand(warp, lane, 0) + *operand(warp, lane, 1);
        if (rows[lane] % 16) fail(m, "misaligned access", warp.pc);
    }
    for (int matrix = 0; matrix < matrices; matrix++) {
        for (int n = 0; n < 64; n++) {
            int lane = n / 2, row = order == BY_ROWS ? n / 8 : n % 8;
            int column = order == BY_ROWS ? n % 8 : n / 8;
            u8 *half = (u8 *)operand(warp, lane, 2 + matrix) + n % 2 * 2;
            u64 address = rows[8 * matrix + row] + 2 * column;
            m->job->thread = warp.first_thread + lane;
            if (direction == LOAD) {
                memcpy(half, access_memory(m, SHARED, address, 2, NULL, warp.pc), 2);
            } else {
                memcpy(access_memory(m, SHARED, address, 2, half, warp.pc), half, 2);
            }
        }
    }
}
