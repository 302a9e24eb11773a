// The entry points by which Python plays torch's part, and sets up and inspects the device.
// This is the last part of driver.cpp, whose state it uses.
#pragma once

EXPORT void emu_begin_session(Loader load, int architecture, int multiprocessors, Word seed) {
    LOCK;
    settings = {load, architecture, multiprocessors, settings.session + 1};
    random_state = seed;
}

EXPORT void emu_seed(Word seed) { random_state = seed; }

EXPORT void* emu_other_context() { return &other_context; }

EXPORT void emu_add_memory(char* start, size_t size, int space) {
    LOCK;
    add_region(start, size, Space(space));
}

// As with torch's allocator, memory lasts for the work that is already queued on its own streams.
EXPORT void emu_free_memory(char* start, void** handles, int count) {
    LOCK;
    const std::shared_ptr<char> last_use(start, remove_region);
    for (int i = 0; i < count; ++i) {
        Stream& stream = *find_stream(handles[i]);
        if (!stream.tasks.empty()) append_task(stream, [last_use] {});
    }
}

// Gives the live allocation around an address, or leaves the span as it is.
EXPORT bool emu_find_memory(char* address, Span* span) {
    LOCK;
    const Region* region = find_region(address, 1);
    if (region) *span = {region->start, region->size};
    return region;
}

EXPORT void* emu_create_stream() {
    LOCK;
    return &streams.emplace_back();
}

EXPORT void emu_order_streams(void* later, void* earlier) {
    LOCK;
    enqueue(*find_stream(later), [mark = end_of(*find_stream(earlier))] { advance_to(mark); });
}

// Runs what is queued on a stream. Unless the host waits, it sees none of the copies made for it.
EXPORT int emu_finish_stream(void* handle, bool host_waits) {
    LOCK;
    const Mark end = end_of(*find_stream(handle));
    if (host_waits) wait_for(end);
    else advance_to(end);
    return fault.code;
}

EXPORT int emu_finish_device() {
    LOCK;
    wait_for_all();
    return fault.code;
}

EXPORT const char* emu_fault_message() { return fault.message.c_str(); }

EXPORT void* emu_fault_instruction() { return fault.instruction; }

EXPORT void emu_set_fault(int code, const char* message) { set_fault(CUresult(code), message); }

// The work that was queued behind the fault is dropped.
EXPORT void emu_clear_fault() {
    LOCK;
    if (fault.code) wait_for_all();
    fault = {};
    note_backlog();
}
