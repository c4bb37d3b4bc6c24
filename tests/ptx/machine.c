// Runs one launch, in the order that is hardest on a kernel that lacks a barrier.
//
// The programs run one after another, and so do the warps of a program between two barriers. Each
// thread of a warp runs alone until it needs the others.

#include <stdlib.h>

#include "job.h"
#include "memory.h"
#include "values.h"
#include "warp.h"

#define UNUSED __attribute__((unused))

enum {
#define DO(name, ...) OPCODE_##name,
#define WARP_DO(name, ...) OPCODE_##name,
#include "instructions.h"
};

const char *const opcode_names =
#define DO(name, ...) #name " "
#define WARP_DO(name, ...) #name " "
#include "instructions.h"
    ;

typedef enum { AWAITING_WARP, AT_BARRIER, RETURNED } State;

// Return the one of `count` programs, warps or lanes that is the nth to run.
static int in_order(const Job *job, int n, int count) { return job->reverse ? count - 1 - n : n; }

// The table holds its length, and then the targets.
static int branch_target(Machine *m, const u64 *table, u32 index, int pc) {
    if (index >= table[0]) fail(m, "branch index out of bounds", pc);
    return table[1 + index];
}

static State run_thread(Machine *m, int thread) {
    Job *job = m->job;
    const Instruction *code = job->code;
    u64 *r = m->registers + (size_t)thread * job->register_count;
    const f64 noise = job->perturb;
    int next = m->pcs[thread];
    job->thread = thread;
    for (u64 count = 1;; count++) {
        int pc = next++;
        const Instruction *in = code + pc;
        if (get_pred(r[in->guard]) == in->negated) continue;
        switch (in->opcode) {
#define X(n) r[in->operands[n]]
#define STOP(state)                              \
    m->pcs[thread] = next;                       \
    if (thread == 0) job->instructions += count; \
    return state
#define DO(name, ...) case OPCODE_##name: { __VA_ARGS__; } break;
#define WARP_DO(name, ...) case OPCODE_##name: STOP(AWAITING_WARP);
#include "instructions.h"
        }
    }
}

static void run_warp_instruction(Warp warp) {
    Machine *m = warp.m;
    switch (m->job->code[warp.pc].opcode) {
#define DO(name, ...)
#define WARP_DO(name, ...) case OPCODE_##name: { __VA_ARGS__; } break;
#include "instructions.h"
    }
}

// Two threads must wait at the same instruction, unless both have returned.
static void check_together(Machine *m, int thread, State state, int other, State other_state) {
    if (m->pcs[thread] == m->pcs[other] || (state == RETURNED && other_state == RETURNED)) return;
    m->job->thread = thread;
    Access stopped = {.thread = other, .pc = m->pcs[other] - 1};
    fail_against(m, "divergent barrier", m->pcs[thread] - 1, stopped);
}

static State run_warp(Machine *m, int first_thread) {
    for (;;) {
        State states[WARP];
        for (int n = 0; n < WARP; n++) {
            int lane = in_order(m->job, n, WARP);
            states[lane] = run_thread(m, first_thread + lane);
        }
        for (int lane = 1; lane < WARP; lane++) {
            check_together(m, first_thread + lane, states[lane], first_thread, states[0]);
        }
        if (states[0] != AWAITING_WARP) return states[0];
        run_warp_instruction((Warp){m, first_thread, m->pcs[first_thread] - 1});
    }
}

static size_t shared_shadow_count(const Job *job) {
    return job->checks ? job->shared_bytes / job->shared_granule + 1 : 0;
}

static void start_program(Machine *m, int program) {
    Job *job = m->job;
    job->program = program;
    m->program_start = m->last_barrier = ++m->now;
    memset(m->shared, 0xFF, job->shared_bytes);  // NaNs
    memset(m->shared_shadow, 0, shared_shadow_count(job) * sizeof(Shadow));
    for (int thread = 0; thread < job->threads; thread++) {
        u64 *r = m->registers + (size_t)thread * job->register_count;
        memcpy(r, job->registers, job->register_count * sizeof(u64));
        r[TID] = thread, r[LANEID] = thread % WARP, r[WARPID] = thread / WARP;
        r[NTID] = job->threads;
        for (int axis = 0, rest = program; axis < 3; rest /= job->grid[axis++]) {
            r[CTAID + axis] = rest % job->grid[axis];
            r[NCTAID + axis] = job->grid[axis];
        }
        m->pcs[thread] = 0;
    }
}

static void run_program(Machine *m, int program) {
    int warps = m->job->threads / WARP;
    start_program(m, program);
    for (;;) {
        State states[MOST_THREADS / WARP] = {0};
        for (int n = 0; n < warps; n++) {
            int warp = in_order(m->job, n, warps);
            states[warp] = run_warp(m, warp * WARP);
        }
        for (int warp = 1; warp < warps; warp++) {
            check_together(m, warp * WARP, states[warp], 0, states[0]);
        }
        if (states[0] == RETURNED) return;
        m->job->barriers++;
        m->last_barrier = ++m->now;
    }
}

static void run_programs(Machine *m) {
    const Job *job = m->job;
    int programs = job->grid[0] * job->grid[1] * job->grid[2];
    if (setjmp(m->on_fault)) return;
    for (int n = 0; n < programs; n++) run_program(m, in_order(job, n, programs));
}

static void *zeros(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) abort();
    return memory;
}

void run(Job *job) {
    Machine m = {
        .job = job,
        .registers = zeros((size_t)job->threads * job->register_count, sizeof(u64)),
        .shared = zeros(job->shared_bytes, 1),
        .shared_shadow = zeros(shared_shadow_count(job), sizeof(Shadow)),
        .global_shadows = zeros(job->region_count, sizeof(Shadow *)),
    };
    for (int n = 0; job->checks && n < job->region_count; n++) {
        Region region = job->regions[n];
        m.global_shadows[n] = zeros((region.end - region.start) / region.granule, sizeof(Shadow));
    }
    run_programs(&m);
    for (int n = 0; n < job->region_count; n++) free(m.global_shadows[n]);
    free(m.global_shadows);
    free(m.shared_shadow);
    free(m.shared);
    free(m.registers);
}
