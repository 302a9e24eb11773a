// Queues work on streams, and puts it off for as long as a real device would be allowed to.
#pragma once
#include <deque>
#include <functional>
#include "memory.h"

struct Counts { long kernel_launches, graph_launches, kernels, copies, host_waits; };
#pragma GCC visibility push(default)
Counts emu_counts;
long emu_unsettled;  // It is not zero while torch must call in before it touches device memory.
#pragma GCC visibility pop

struct Stream {
    std::deque<std::function<void()>> tasks;
    Word queued = 0, finished = 0;
};

// A mark is the point in a stream that an event stands for.
struct Mark { Stream* stream = nullptr; Word position = 0; };

// The host sees a copy only once it has waited, even if the copy had to be made earlier.
struct Arrival { Mark mark; char* destination; string bytes; };

constexpr size_t QUEUE_LIMIT = 4096;
static std::deque<Stream> streams(1);
static std::deque<Arrival> arrivals;
static long tasks_queued;

static void note_backlog() { emu_unsettled = tasks_queued || fault.code; }

static Mark end_of(Stream& stream) { return {&stream, stream.queued}; }

static bool is_reached(Mark mark) { return !mark.stream || mark.stream->finished >= mark.position; }

static void advance_to(Mark mark) {
    while (!is_reached(mark)) {
        // The task stays queued while it runs, so that memory freed meanwhile outlives it.
        mark.stream->tasks.front()();
        mark.stream->tasks.pop_front();
        ++mark.stream->finished;
        --tasks_queued;
    }
    note_backlog();
}

static void append_task(Stream& stream, std::function<void()> task) {
    stream.tasks.push_back(std::move(task));
    ++stream.queued;
    ++tasks_queued;
    note_backlog();
}

// A real queue is finite too, and holds the host back when it is full.
static void enqueue(Stream& stream, std::function<void()> task) {
    if (stream.tasks.size() >= QUEUE_LIMIT) advance_to({&stream, stream.finished + 1});
    append_task(stream, std::move(task));
}

template <class Test> static void deliver_arrivals(Test is_due) {
    std::deque<Arrival> later;
    for (Arrival& arrival : arrivals) {
        if (is_due(arrival)) arrival.bytes.copy(arrival.destination, arrival.bytes.size());
        else later.push_back(std::move(arrival));
    }
    arrivals.swap(later);
}

static void wait_for(Mark mark) {
    advance_to(mark);
    if (arrivals.empty()) return;
    deliver_arrivals([&](const Arrival& arrival) {
        return arrival.mark.stream != mark.stream || arrival.mark.position <= mark.position;
    });
}

static void wait_for_all() {
    for (Stream& stream : streams) wait_for(end_of(stream));
}

// The handles 0 and 1 name the default stream. The others do not wait for it, just as torch's.
static Stream* find_stream(const void* handle) {
    if (uintptr_t(handle) <= 1) return &streams[0];
    for (Stream& stream : streams)
        if (&stream == handle) return &stream;
    return nullptr;
}
