// Checks each load and store for bounds, alignment and races. A twin that is compiled with
// -fsanitize=thread,bounds calls the hooks at the end, which replace the sanitizers' libraries.
#pragma once
#include <map>
#include "threads.h"

enum Access { READ, WRITE, ATOMIC };
static const char* const ACCESS_NAMES[] = {"read", "write", "atomic"};

// A visit is a time plus who came: one thread, several lanes of one warp, or several warps.
using Visit = Word;
constexpr unsigned LANES_OF_WARP = MAX_THREADS, SEVERAL_WARPS = TICK - 1;
struct Cell { Visit visits[3]; };

enum Space { GLOBAL, SHARED };

struct Region {
    char* start = nullptr;
    size_t size = 0;
    Cell* cells = nullptr;  // They are allocated at the first access, and are never cleared.
    int shift = 0;  // A cell stands for 2 ** shift bytes, the narrowest access so far.
    Space space = GLOBAL;

    bool holds(const char* address, size_t bytes) const {
        const size_t offset = address - start;
        return offset < size && bytes <= size - offset;
    }
};

static std::map<char*, Region*> regions;
// Regions are recycled and never deleted, so that a stale entry of a cache merely fails to match.
static std::vector<Region*> spare_regions;
constexpr size_t CACHE_SIZE = 4096;
static Region *regions_by_instruction[CACHE_SIZE], *regions_by_address[CACHE_SIZE];

static void remove_region(char* start) {
    const auto found = regions.find(start);
    if (found == regions.end()) return;
    free(found->second->cells);
    *found->second = {};
    spare_regions.push_back(found->second);
    regions.erase(found);
}

static void add_region(char* start, size_t size, Space space) {
    remove_region(start);
    if (spare_regions.empty()) spare_regions.push_back(new Region);
    *(regions[start] = spare_regions.back()) = {start, size, nullptr, 0, space};
    spare_regions.pop_back();
}

static Region* region_before(char* address) {
    const auto after = regions.upper_bound(address);
    return after == regions.begin() ? nullptr : std::prev(after)->second;
}

static Region* find_region(char* address, size_t bytes) {
    Region*& cached = regions_by_address[uintptr_t(address) / 64 % CACHE_SIZE];
    if (!cached || !cached->holds(address, bytes)) cached = region_before(address);
    return cached && cached->holds(address, bytes) ? cached : nullptr;
}

static string describe_access(Access access, char* address, size_t bytes) {
    const string what = string(ACCESS_NAMES[access]) + " of " + to_string(bytes) + " bytes";
    const Region* near = region_before(address);
    if (!near || size_t(address - near->start) > near->size + 128)
        return what + " at address " + to_string(uintptr_t(address)) + ", in no live allocation";
    return what + " at offset " + to_string(address - near->start) + " of " +
           (near->space == SHARED ? "a shared array" : "an allocation") + " of " +
           to_string(near->size) + " bytes";
}

[[gnu::noinline]] static void refine_cells(Region& region, int shift) {
    const size_t count = (region.size >> shift) + 1;
    Cell* cells = (Cell*)calloc(count, sizeof(Cell));
    if (!cells) abandon(CUDA_ERROR_OUT_OF_MEMORY, "no memory is left to check for races");
    if (region.cells)
        for (size_t i = 0; i < count; ++i) cells[i] = region.cells[i >> (region.shift - shift)];
    free(region.cells);
    region.cells = cells;
    region.shift = shift;
}

static inline bool in_this_warp(Visit visit) {
    const unsigned who = visit % TICK;
    return (who < LANES_OF_WARP ? who / 32 : who - LANES_OF_WARP) == threadIdx.x / 32;
}

// Tells whether a visit might be simultaneous with the present one. Visits before `since` belong
// to an earlier launch or, in shared memory, to an earlier block.
static inline bool is_unordered(Visit visit, Word since) {
    if (visit < since) return false;
    if (visit < clocks.block) return true;
    if (visit < clocks.barrier || visit % TICK == threadIdx.x) return false;
    return visit >= clocks.warp || !in_this_warp(visit);
}

// Sums up the earlier visit and the present one, so that whatever races with either is found.
static inline Visit merge_visit(Visit visit, Word since) {
    if (!is_unordered(visit, since)) return clocks.now + threadIdx.x;
    if (visit < clocks.block) return visit;
    return clocks.now + (in_this_warp(visit) ? LANES_OF_WARP + threadIdx.x / 32 : SEVERAL_WARPS);
}

[[noreturn, gnu::cold, gnu::noinline]] static void report_race(
    Access access, char* address, size_t bytes, Access earlier, Visit visit, void* instruction) {
    const unsigned who = visit % TICK;
    string scope = in_this_warp(visit) ? "within a warp" : "within a block";
    string other = who < LANES_OF_WARP ? "thread " + to_string(who) : "several threads";
    if (visit < clocks.block) {
        scope = "between blocks";
        other += " of another block";
    }
    const string what = "race " + scope + ": " + describe_access(access, address, bytes) +
                        ", after an unordered " + ACCESS_NAMES[earlier] + " by " + other;
    abandon(CUDA_ERROR_LAUNCH_FAILED, what, instruction);
}

[[noreturn, gnu::cold, gnu::noinline]] static void report_address(
    CUresult code, Access access, char* address, size_t bytes, void* instruction) {
    const char* kind = code == CUDA_ERROR_ILLEGAL_ADDRESS ? "out of bounds: " : "misaligned: ";
    abandon(code, kind + describe_access(access, address, bytes), instruction);
}

template <Access access, int shift>
[[gnu::always_inline]] static inline void check(char* address, void* instruction) {
    constexpr size_t bytes = 1 << shift;
    if (size_t(address - running.stack) < STACK_BYTES) return;
    if (uintptr_t(address) % bytes)
        report_address(CUDA_ERROR_MISALIGNED_ADDRESS, access, address, bytes, instruction);
    Region*& cached = regions_by_instruction[uintptr_t(instruction) / 4 % CACHE_SIZE];
    if (!cached || !cached->holds(address, bytes)) {
        cached = find_region(address, bytes);
        if (!cached)
            report_address(CUDA_ERROR_ILLEGAL_ADDRESS, access, address, bytes, instruction);
    }
    Region& region = *cached;
    if (!region.cells || region.shift > shift) refine_cells(region, shift);
    const Word since = region.space == SHARED ? clocks.block : clocks.launch;
    Cell* cell = region.cells + ((address - region.start) >> region.shift);
    for (const Cell* end = cell + (bytes >> region.shift); cell < end; ++cell) {
#pragma GCC unroll 3
        for (int kind = READ; kind <= ATOMIC; ++kind) {
            const Visit visit = cell->visits[kind];
            if ((kind != access || access == WRITE) && is_unordered(visit, since))
                report_race(access, address, bytes, Access(kind), visit, instruction);
        }
        Visit& own = cell->visits[access];
        own = access == WRITE ? clocks.now + threadIdx.x : merge_visit(own, since);
    }
}

// A copy of a structure is checked in the widest pieces that its address allows.
template <Access access> static void check_range(char* address, size_t bytes, void* instruction) {
    if (size_t(address - running.stack) < STACK_BYTES) return;
    const bool in_words = (uintptr_t(address) | bytes) % 4 == 0;
    for (size_t offset = 0; offset < bytes; offset += in_words ? 4 : 1) {
        if (in_words) check<access, 2>(address + offset, instruction);
        else check<access, 0>(address + offset, instruction);
    }
}

#define CALLER __builtin_return_address(0)
#define HOOKS(bytes, shift) \
    EXPORT void __tsan_read##bytes(void* p) { check<READ, shift>((char*)p, CALLER); } \
    EXPORT void __tsan_write##bytes(void* p) { check<WRITE, shift>((char*)p, CALLER); }
HOOKS(1, 0)
HOOKS(2, 1)
HOOKS(4, 2)
HOOKS(8, 3)

// Sixteen bytes are a structure of two words, which needs no more alignment than its members.
EXPORT void __tsan_read16(void* p) { check_range<READ>((char*)p, 16, CALLER); }
EXPORT void __tsan_write16(void* p) { check_range<WRITE>((char*)p, 16, CALLER); }
EXPORT void __tsan_read_range(void* p, long n) { check_range<READ>((char*)p, n, CALLER); }
EXPORT void __tsan_write_range(void* p, long n) { check_range<WRITE>((char*)p, n, CALLER); }
EXPORT void __tsan_init() {}

EXPORT void emu_atomic(void* address, int bytes) {
    if (bytes == 8) check<ATOMIC, 3>((char*)address, CALLER);
    else check<ATOMIC, 2>((char*)address, CALLER);
}

EXPORT void __ubsan_handle_out_of_bounds(void*, void* index) {
    const string what = "out of bounds: index " + to_string(int(intptr_t(index))) + " of an array";
    abandon(CUDA_ERROR_ILLEGAL_ADDRESS, what, CALLER);
}

// A GPU would give an arbitrary number, where the CPU would end the process.
EXPORT void __ubsan_handle_divrem_overflow(void*, void*, void*) {
    abandon(CUDA_ERROR_LAUNCH_FAILED, "integer division by zero", CALLER);
}
