// Loads and stores, with the checks of bounds, alignment and races.

#pragma once

#include <string.h>

#include "job.h"

typedef enum { GLOBAL, SHARED } Space;

// Tell whether an earlier access is certain to be over before the current thread goes on.
static bool is_ordered(const Machine *m, Access earlier) {
    int thread = m->job->thread;
    if (!earlier.time) return true;
    if (earlier.time < m->program_start) return false;
    if (earlier.time < m->last_barrier || earlier.thread == thread) return true;
    return earlier.thread / WARP == thread / WARP && earlier.time < m->now;
}

static void check_order(Machine *m, History history, const char *kind, bool allowed, int pc) {
    Access earlier = is_ordered(m, history.first) ? history.other : history.first;
    if (is_ordered(m, earlier)) return;
    if (earlier.time < m->program_start) fail_against(m, "race between programs", pc, earlier);
    if (!allowed) fail_against(m, kind, pc, earlier);
}

static void record(const Machine *m, History *history, int pc) {
    Access *slot = is_ordered(m, history->first) ? &history->first : &history->other;
    *slot = (Access){m->now, m->job->thread, pc};
}

static void check_read(Machine *m, Shadow *shadow, Space space, int pc) {
    if (space == SHARED && !shadow->writes.first.time) {
        fail(m, "read of unwritten shared memory", pc);
    }
    check_order(m, shadow->writes, "read/write race", false, pc);
    record(m, &shadow->reads, pc);
}

static void check_write(Machine *m, Shadow *shadow, bool same_value, int pc) {
    check_order(m, shadow->reads, "read/write race", false, pc);
    // Triton lets all the threads that hold a copy of a value store it.
    check_order(m, shadow->writes, "write/write race", same_value, pc);
    record(m, &shadow->writes, pc);
}

static int find_region(Machine *m, uint64_t address, int size, int pc) {
    const Job *job = m->job;
    int32_t *last = &job->code[pc].region;
    for (int tried = 0, n = *last; tried < job->region_count; tried++, n++) {
        if (n >= job->region_count) n = 0;
        Region region = job->regions[n];
        if (region.start <= address && address < region.end && size <= region.end - address) {
            return *last = n;
        }
    }
    fail(m, "global access out of bounds", pc);
}

// Check an access, and return where its bytes are. `written` is null for a load.
static inline void *access_memory(Machine *m, Space space, uint64_t address, int size,
                                  const uint8_t *written, int pc) {
    const Job *job = m->job;
    uint8_t *bytes;
    Shadow *shadows;
    uint64_t offset, granule;
    if (space == SHARED) {
        offset = (uint32_t)address;
        if (offset + size > (uint64_t)job->shared_bytes) fail(m, "shared access out of bounds", pc);
        bytes = m->shared + offset, shadows = m->shared_shadow, granule = job->shared_granule;
    } else {
        int n = find_region(m, address, size, pc);
        offset = address - job->regions[n].start;
        bytes = (uint8_t *)address, shadows = m->global_shadows[n];
        granule = job->regions[n].granule;
    }
    if (address & (size - 1)) fail(m, "misaligned access", pc);
    if (!job->checks) return bytes;

    int step = granule < (uint64_t)size ? (int)granule : size;
    Shadow *shadow = shadows + (offset >> __builtin_ctzll(granule));
    for (int n = 0; n < size; n += step, shadow++) {
        if (written) {
            check_write(m, shadow, !memcmp(bytes + n, written + n, step), pc);
        } else {
            check_read(m, shadow, space, pc);
        }
    }
    return bytes;
}

// The operands of a load or a store are a base, an offset, and the elements of the vector.
static inline void load(Machine *m, uint64_t *r, Space space, int size, bool is_signed, int pc) {
    const Instruction *in = &m->job->code[pc];
    int count = in->operand_count - 2, spare_bits = 64 - 8 * size;
    uint64_t address = r[in->operands[0]] + r[in->operands[1]];
    const uint8_t *bytes = access_memory(m, space, address, count * size, NULL, pc);
    for (int n = 0; n < count; n++) {
        uint64_t value = 0;
        memcpy(&value, bytes + n * size, size);
        if (is_signed) value = (int64_t)(value << spare_bits) >> spare_bits;
        r[in->operands[2 + n]] = value;
    }
}

static inline void store(Machine *m, const uint64_t *r, Space space, int size, int pc) {
    const Instruction *in = &m->job->code[pc];
    int count = in->operand_count - 2;
    uint64_t address = r[in->operands[0]] + r[in->operands[1]];
    uint8_t vector[4 * sizeof(uint64_t)];
    for (int n = 0; n < count; n++) memcpy(vector + n * size, &r[in->operands[2 + n]], size);
    memcpy(access_memory(m, space, address, count * size, vector, pc), vector, count * size);
}
