// Runs the threads of a launch: block after block, and in a block warp after warp between barriers.
#pragma once
#include <algorithm>
#include <cstring>
#include <numeric>
#include <string>
#include <vector>
#include <cuda.h>
#include "fibers.h"

#define EXPORT extern "C" __attribute__((visibility("default")))
using Word = unsigned long long;
using std::string;
using std::to_string;

struct Index { unsigned x, y, z; };
#pragma GCC visibility push(default)
Index threadIdx, blockIdx, blockDim{1, 1, 1}, gridDim{1, 1, 1};
#pragma GCC visibility pop

struct Span { char* start; size_t size; };

// What the loader, which is written in Python, tells about a kernel.
struct Kernel {
    void (*entry)(void* parameter);
    long parameter_size, thread_limit, shared_bytes;
    long interpreted;  // An interpreted kernel's entry runs the whole grid.
    long shared_count;
    Span* shared;
};

// The first fault stands until it is cleared, as a fault ruins a real context.
static struct { CUresult code; string message; void* instruction; } fault;

// Time advances at each launch, block and barrier. The low bits are left free to name a thread.
constexpr Word TICK = 2048;
static struct { Word now, launch, block, barrier, warp; } clocks;
static Word tick() { return clocks.now += TICK; }

static Word random_state;
static Word random_word() {
    Word x = random_state += 0x9E3779B97F4A7C15;
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9;
    x = (x ^ x >> 27) * 0x94D049BB133111EB;
    return x ^ x >> 31;
}

template <class T> static void shuffle_range(T* order, unsigned count) {
    for (unsigned i = 0; i < count; ++i) {
        const unsigned other = (random_word() >> 32) * (i + 1) >> 32;
        order[i] = order[other];
        order[other] = i;
    }
}

enum Stop { EXIT, BLOCK_BARRIER, WARP_BARRIER, SHUFFLE, BALLOT };
// A place where a thread stops is the kind of the stop together with its line.
static int place_of(Stop stop, int line) { return line * 8 + stop; }
static Stop stop_at(int place) { return Stop(place % 8); }

static string describe_place(int place) {
    static const char* names[] = {"", "__syncthreads", "__syncwarp", "a shuffle", "a ballot"};
    if (stop_at(place) == EXIT) return "has returned";
    return string("is at ") + names[stop_at(place)] + " on line " + to_string(place / 8);
}

static struct {
    const char* name;
    void (*entry)(void*);
    void* parameter;
    void* scheduler;
    char* stack;
    bool fibers_usable;
} running;

// A round takes each lane of one warp to its next stop. Lanes read what the round before offered.
static struct {
    int order[32], size, position, place, parity;
    Word offers[2][32];
    unsigned votes[2];
} warp;

static void set_fault(CUresult code, const string& message, void* instruction = nullptr) {
    if (!fault.code) fault = {code, message, instruction};
}

static void blame_thread(CUresult code, const string& what, void* instruction = nullptr) {
    const string who = ", block " + to_string(blockIdx.x) + ", thread " + to_string(threadIdx.x);
    set_fault(code, "kernel " + string(running.name) + who + ": " + what, instruction);
}

// Ends the launch from inside one of its threads.
[[noreturn]] static void abandon(CUresult code, const string& what, void* instruction = nullptr) {
    blame_thread(code, what, instruction);
    running.fibers_usable = false;
    switch_stack(&fibers[threadIdx.x], running.scheduler);
    __builtin_unreachable();
}

static string describe_divergence(int place, int other, int other_place) {
    return "divergent barrier or shuffle: it " + describe_place(place) + ", but thread " +
           to_string(other) + " " + describe_place(other_place);
}

[[noreturn, gnu::cold, gnu::noinline]] static void diverge(int place) {
    abandon(CUDA_ERROR_LAUNCH_FAILED, describe_divergence(place, warp.order[0], warp.place));
}

[[noreturn, gnu::cold, gnu::noinline]] static void refuse_mask() {
    abandon(CUDA_ERROR_LAUNCH_FAILED, "partial warp: only full masks in full warps are emulated");
}

static inline void enter_thread(void** save, int thread) {
    threadIdx.x = thread;
    running.stack = stack_of(thread);
    switch_stack(save, fibers[thread]);
}

// Hands over to the next lane directly. Only a barrier of the block or an exit needs the scheduler.
static inline void stop_thread(Stop stop, int line) {
    const int place = place_of(stop, line);
    if (warp.position == 0) warp.place = place;
    if (place != warp.place) diverge(place);
    void** save = &fibers[threadIdx.x];
    if (++warp.position == warp.size) {
        if (stop == EXIT || stop == BLOCK_BARRIER) return switch_stack(save, running.scheduler);
        if (stop == WARP_BARRIER) clocks.warp = tick();
        warp.position = 0;
        warp.parity ^= 1;
    }
    enter_thread(save, warp.order[warp.position]);
}

static void thread_body() {
    for (;;) {
        running.entry(running.parameter);
        stop_thread(EXIT, 0);
    }
}

static inline void require_full_warp(unsigned mask) {
    if (mask != ~0u || warp.size != 32) refuse_mask();
}

EXPORT void emu_sync_block(int line) { stop_thread(BLOCK_BARRIER, line); }

EXPORT void emu_sync_warp(int line, unsigned mask) {
    require_full_warp(mask);
    stop_thread(WARP_BARRIER, line);
}

EXPORT Word emu_shuffle(int line, unsigned mask, Word value, int lane) {
    require_full_warp(mask);
    Word* offers = warp.offers[warp.parity];
    offers[threadIdx.x % 32] = value;
    stop_thread(SHUFFLE, line);
    return offers[lane & 31];
}

EXPORT unsigned emu_ballot(int line, unsigned mask, bool vote) {
    require_full_warp(mask);
    unsigned& votes = warp.votes[warp.parity];
    if (warp.position == 0) votes = 0;
    votes |= unsigned(vote) << threadIdx.x % 32;
    stop_thread(BALLOT, line);
    return votes;
}

// Runs one warp until it returns or reaches a barrier of the block.
static void run_warp(int first) {
    const int lanes = std::min<int>(32, blockDim.x - first);
    const Word draw = random_word();
    const unsigned stride = draw | 1, offset = draw >> 8, flip = draw >> 16;
    warp.size = warp.position = 0;
    for (unsigned i = 0; i < 32; ++i) {
        const int lane = ((i * stride + offset) ^ flip) % 32;
        if (lane < lanes) warp.order[warp.size++] = first + lane;
    }
    clocks.warp = clocks.barrier;
    enter_thread(&running.scheduler, warp.order[0]);
}

static void run_block() {
    const unsigned warps = (blockDim.x + 31) / 32;
    int order[MAX_THREADS / 32] = {}, place = 0;
    clocks.block = tick();
    do {
        clocks.barrier = tick();
        shuffle_range(order, warps);
        for (unsigned i = 0; i < warps; ++i) {
            run_warp(order[i] * 32);
            if (i == 0) place = warp.place;
            if (!fault.code && warp.place != place) {
                const string what = describe_divergence(warp.place, order[0] * 32, place);
                blame_thread(CUDA_ERROR_LAUNCH_FAILED, what);
                running.fibers_usable = false;
            }
            if (fault.code) return;
        }
    } while (stop_at(place) != EXIT);
}

static void run_grid(const char* name, const Kernel& kernel, unsigned blocks, unsigned threads,
                     void* parameter) {
    gridDim.x = blocks;
    blockDim.x = threads;
    if (kernel.interpreted) return kernel.entry(parameter);
    if (!running.fibers_usable) restart_fibers(thread_body);
    running = {name, kernel.entry, parameter, nullptr, nullptr, true};
    clocks.launch = tick();
    static std::vector<unsigned> order;
    order.resize(blocks);
    shuffle_range(order.data(), blocks);
    for (unsigned i = 0; i < blocks && !fault.code; ++i) {
        // Bytes of all ones are a NaN as a float, and -1 as an integer.
        for (long n = 0; n < kernel.shared_count; ++n)
            memset(kernel.shared[n].start, 0xFF, kernel.shared[n].size);
        blockIdx.x = order[i];
        run_block();
    }
}
