// What machine.py passes in and gets back, and the state of a launch.

#pragma once

#include <setjmp.h>
#include <stdbool.h>
#include <stdint.h>

enum { WARP = 32, MOST_THREADS = 1024, MOST_OPERANDS = 6 };

// The first registers of each thread, as in parser.py.
enum { TID, LANEID, WARPID, NTID, CTAID, NCTAID = CTAID + 3 };

typedef struct {
    int32_t opcode;
    int32_t guard, negated;  // it is skipped if the predicate `guard` equals `negated`
    int32_t region;          // the one that it accessed last, where the next search starts
    int32_t operand_count;
    int32_t operands[MOST_OPERANDS];
} Instruction;

// A range of addresses that a kernel may access. Races are tracked for each `granule` bytes of it.
typedef struct {
    uint64_t start, end, granule;
} Region;

typedef struct {
    Instruction *code;
    const uint64_t *registers;
    const Region *regions;
    int32_t register_count, region_count, threads, shared_bytes, shared_granule, grid[3];
    bool reverse, checks, perturb;

    // The results. After a fault, the last five say where it was, and with what it conflicts.
    uint64_t instructions, barriers;
    const char *fault;
    int32_t program, thread, pc, other_thread, other_pc;
} Job;

typedef struct {
    uint32_t time;  // 0 if there has been no access
    int32_t thread, pc;
} Access;

// Two accesses with no order between them are enough: a third races with one of them, or with none.
typedef struct {
    Access first, other;
} History;

typedef struct {
    History reads, writes;
} Shadow;

typedef struct {
    Job *job;
    uint64_t *registers;
    int32_t pcs[MOST_THREADS];  // each thread's next instruction
    uint8_t *shared;
    Shadow *shared_shadow, **global_shadows;
    // The time advances as a program starts, at a barrier, and at the barrier of a warp.
    uint32_t now, program_start, last_barrier;
    jmp_buf on_fault;
} Machine;

// End the launch with a fault of the current thread.
static _Noreturn void fail_against(Machine *m, const char *kind, int pc, Access other) {
    m->job->fault = kind;
    m->job->pc = pc;
    m->job->other_thread = other.thread;
    m->job->other_pc = other.pc;
    longjmp(m->on_fault, 1);
}

static _Noreturn void fail(Machine *m, const char *kind, int pc) {
    fail_against(m, kind, pc, (Access){.pc = -1});
}
