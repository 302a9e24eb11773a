// Gives each thread of a block a stack, and switches between the stacks.
#pragma once
#include <cstdint>
#include <cstdlib>
#include <sys/mman.h>

// Saves the registers that a callee must keep, and continues on another stack.
extern "C" __attribute__((visibility("hidden"))) void switch_stack(void** save, void* load);

#if defined(__x86_64__)
constexpr int FRAME_WORDS = 8, RETURN_WORD = 6;
asm(R"(
    .pushsection .text
    .p2align 4
switch_stack:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
    .popsection
)");
#elif defined(__aarch64__)
constexpr int FRAME_WORDS = 20, RETURN_WORD = 11;
asm(R"(
    .pushsection .text
    .p2align 4
switch_stack:
    sub sp, sp, #160
    stp x19, x20, [sp, #0];  stp x21, x22, [sp, #16]; stp x23, x24, [sp, #32]
    stp x25, x26, [sp, #48]; stp x27, x28, [sp, #64]; stp x29, x30, [sp, #80]
    stp d8, d9, [sp, #96];   stp d10, d11, [sp, #112]
    stp d12, d13, [sp, #128]; stp d14, d15, [sp, #144]
    mov x2, sp
    str x2, [x0]
    mov sp, x1
    ldp x19, x20, [sp, #0];  ldp x21, x22, [sp, #16]; ldp x23, x24, [sp, #32]
    ldp x25, x26, [sp, #48]; ldp x27, x28, [sp, #64]; ldp x29, x30, [sp, #80]
    ldp d8, d9, [sp, #96];   ldp d10, d11, [sp, #112]
    ldp d12, d13, [sp, #128]; ldp d14, d15, [sp, #144]
    add sp, sp, #160
    ret
    .popsection
)");
#else
#error "Fibers are written for x86-64 and aarch64."
#endif

constexpr int MAX_THREADS = 1024;
constexpr size_t GUARD_BYTES = 1 << 16;
// A thread of a GPU has at most 512 KB of local memory.
constexpr size_t STACK_BYTES = (512 << 10) + GUARD_BYTES;

static char* stacks;
static void* fibers[MAX_THREADS];  // Each entry is the stack pointer of a suspended thread.

static char* stack_of(int thread) { return stacks + thread * STACK_BYTES; }

static void map_stacks() {
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    stacks = (char*)mmap(nullptr, MAX_THREADS * STACK_BYTES, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (stacks == MAP_FAILED) abort();
    for (int t = 0; t < MAX_THREADS; ++t) mprotect(stack_of(t), GUARD_BYTES, PROT_NONE);
}

// Makes every fiber begin afresh at a function that never returns.
static void restart_fibers(void (*body)()) {
    if (!stacks) map_stacks();
    for (int t = 0; t < MAX_THREADS; ++t) {
        // The tops are staggered, or all of them would compete for the same lines of the cache.
        void** frame = (void**)(stack_of(t + 1) - t % 64 * 320) - FRAME_WORDS;
        for (int word = 0; word < FRAME_WORDS; ++word) frame[word] = nullptr;
        frame[RETURN_WORD] = (void*)body;
        fibers[t] = frame;
    }
}
