// A stand-in for libcuda.so.1. This file holds the entry points that NVIDIA documents.
#include <cstdio>
#include <memory>
#include <mutex>
#include <set>
#include "streams.h"

constexpr long MAX_SHARED_BYTES = 48 << 10, MAX_PARAMETER_BYTES = 32764;
constexpr unsigned MAX_BLOCKS = 0x7FFFFFFF;

struct CUctx_st {};
struct CUmod_st { CUcontext context; string image; };
struct CUfunc_st { CUmodule module; string name; Kernel kernel; long session; };
struct CUevent_st { CUcontext context; Mark mark; bool polled; };
struct Launch { CUfunction function; unsigned blocks, threads; string parameter; };
struct CUgraphNode_st { Launch launch; std::vector<CUgraphNode> dependencies; };
struct CUgraph_st { std::deque<CUgraphNode_st> nodes; std::set<CUgraphNode> members; };
struct CUgraphExec_st { std::shared_ptr<std::vector<Launch>> launches; };

// The loader checks an image if the name is null, and else describes one of the image's kernels.
using Loader = CUresult (*)(const char* image, const char* name, Kernel* kernel);

static struct { Loader load; int architecture, multiprocessors; long session; } settings;
#pragma GCC visibility push(default)
long emu_initialised;
#pragma GCC visibility pop
static CUctx_st primary_context, other_context;
static thread_local std::vector<CUcontext> context_stack;
static std::map<char*, size_t> pinned;
// A finalizer of Python's may call in while the interpreter of PTX runs, so the lock is recursive.
static std::recursive_mutex driver_mutex;

template <class T> static std::set<T*> live;

template <class T> static T* create(T value) {
    return *live<T>.insert(new T(std::move(value))).first;
}

template <class T> static bool is_live(T* handle) { return live<T>.count(handle); }

// The emptied shell is kept, so that a destroyed handle never becomes valid again.
template <class T> static bool destroy(T* handle) {
    if (!live<T>.erase(handle)) return false;
    *handle = {};
    return true;
}

static CUcontext current_context() {
    return context_stack.empty() ? nullptr : context_stack.back();
}

#define LOCK std::lock_guard<std::recursive_mutex> lock(driver_mutex)
#define REQUIRE(condition, error) if (!(condition)) return CUDA_ERROR_##error
#define TRY(call) if (const CUresult result = (call)) return result
#define NEEDS_INIT LOCK; REQUIRE(emu_initialised, NOT_INITIALIZED)
#define NEEDS_CONTEXT NEEDS_INIT; REQUIRE(current_context(), INVALID_CONTEXT); TRY(fault.code)
#define NEEDS_STREAM(stream, handle) \
    NEEDS_CONTEXT; \
    Stream* stream = find_stream(handle); \
    REQUIRE(stream, INVALID_HANDLE)

// A function that outlives a session is loaded again, with the new session's edits and checks.
static CUresult refresh(CUfunction function) {
    if (function->session == settings.session) return CUDA_SUCCESS;
    TRY(settings.load(function->module->image.c_str(), function->name.c_str(), &function->kernel));
    REQUIRE(function->kernel.shared_bytes <= MAX_SHARED_BYTES, INVALID_IMAGE);
    REQUIRE(function->kernel.parameter_size <= MAX_PARAMETER_BYTES, INVALID_IMAGE);
    function->session = settings.session;
    return CUDA_SUCCESS;
}

static CUresult prepare_launch(const CUDA_KERNEL_NODE_PARAMS& p, Launch& launch) {
    REQUIRE(is_live(p.func) && is_live(p.func->module), INVALID_HANDLE);
    REQUIRE(p.func->module->context == current_context(), INVALID_HANDLE);
    TRY(refresh(p.func));
    const Kernel& kernel = p.func->kernel;
    REQUIRE(p.gridDimX && p.gridDimY && p.gridDimZ && p.gridDimX <= MAX_BLOCKS, INVALID_VALUE);
    REQUIRE(p.blockDimX && p.blockDimY && p.blockDimZ, INVALID_VALUE);
    REQUIRE(p.blockDimX <= MAX_THREADS && p.blockDimX <= kernel.thread_limit, INVALID_VALUE);
    REQUIRE(kernel.shared_bytes + p.sharedMemBytes <= MAX_SHARED_BYTES, INVALID_VALUE);
    REQUIRE((p.gridDimY | p.gridDimZ | p.blockDimY | p.blockDimZ) == 1 && !p.extra, NOT_SUPPORTED);
    REQUIRE(p.kernelParams && p.kernelParams[0], INVALID_VALUE);
    const string parameter((const char*)p.kernelParams[0], kernel.parameter_size);
    launch = {p.func, p.gridDimX, p.blockDimX, parameter};
    return CUDA_SUCCESS;
}

static void execute(Launch& launch) {
    if (fault.code) return;
    CUfunction function = launch.function;
    if (!is_live(function->module) || refresh(function))
        return set_fault(CUDA_ERROR_LAUNCH_FAILED, "kernel " + function->name + " is not loaded");
    ++emu_counts.kernels;
    run_grid(function->name.c_str(), function->kernel, launch.blocks, launch.threads,
             launch.parameter.data());
}

static CUresult host_wait(Mark mark) {
    ++emu_counts.host_waits;
    wait_for(mark);
    return fault.code;
}

static bool is_pinned(const void* address, size_t bytes) {
    const auto after = pinned.upper_bound((char*)address);
    if (after == pinned.begin()) return false;
    const auto& [start, size] = *std::prev(after);
    return (char*)address + bytes <= start + size;
}

// Memory that was there when a copy was queued may be gone when its turn comes.
static bool may_copy(char* device, size_t bytes) {
    if (!find_region(device, bytes))
        set_fault(CUDA_ERROR_ILLEGAL_ADDRESS, "out of bounds: a copy uses freed device memory");
    return !fault.code;
}

// Nodes that no dependency orders run in a shuffled order.
static std::vector<Launch> order_nodes(CUgraph graph) {
    std::map<CUgraphNode, size_t> awaited;
    std::multimap<CUgraphNode, CUgraphNode> followers;
    std::vector<CUgraphNode> ready;
    for (CUgraphNode_st& node : graph->nodes) {
        awaited[&node] = node.dependencies.size();
        for (CUgraphNode dependency : node.dependencies) followers.emplace(dependency, &node);
        if (node.dependencies.empty()) ready.push_back(&node);
    }
    std::vector<Launch> launches;
    while (!ready.empty()) {
        std::swap(ready[random_word() % ready.size()], ready.back());
        const CUgraphNode node = ready.back();
        ready.pop_back();
        launches.push_back(node->launch);
        for (auto [next, end] = followers.equal_range(node); next != end; ++next)
            if (--awaited[next->second] == 0) ready.push_back(next->second);
    }
    return launches;
}

// The definitions below take their C linkage, and their versioned names, from cuda.h.

CUresult cuInit(unsigned flags) {
    REQUIRE(flags == 0, INVALID_VALUE);
    emu_initialised = true;
    return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) {
    *version = CUDA_VERSION;
    return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** name) {
#define NAME(code) case code: *name = #code; return CUDA_SUCCESS;
    switch (error) {
        NAME(CUDA_SUCCESS)
        NAME(CUDA_ERROR_INVALID_VALUE)
        NAME(CUDA_ERROR_OUT_OF_MEMORY)
        NAME(CUDA_ERROR_NOT_INITIALIZED)
        NAME(CUDA_ERROR_INVALID_DEVICE)
        NAME(CUDA_ERROR_INVALID_IMAGE)
        NAME(CUDA_ERROR_INVALID_CONTEXT)
        NAME(CUDA_ERROR_NO_BINARY_FOR_GPU)
        NAME(CUDA_ERROR_INVALID_HANDLE)
        NAME(CUDA_ERROR_NOT_FOUND)
        NAME(CUDA_ERROR_NOT_READY)
        NAME(CUDA_ERROR_ILLEGAL_ADDRESS)
        NAME(CUDA_ERROR_MISALIGNED_ADDRESS)
        NAME(CUDA_ERROR_LAUNCH_FAILED)
        NAME(CUDA_ERROR_NOT_SUPPORTED)
        default: *name = nullptr; return CUDA_ERROR_INVALID_VALUE;
    }
}

CUresult cuGetErrorString(CUresult error, const char** text) {
    if (!error || error != fault.code) return cuGetErrorName(error, text);
    *text = fault.message.c_str();
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetCount(int* count) {
    NEEDS_INIT;
    *count = 1;
    return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
    NEEDS_INIT;
    REQUIRE(ordinal == 0, INVALID_DEVICE);
    *device = 0;
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
    NEEDS_INIT;
    REQUIRE(device == 0, INVALID_DEVICE);
    REQUIRE(length > 0, INVALID_VALUE);
    snprintf(name, length, "Emulated GPU");
    return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
    NEEDS_INIT;
    REQUIRE(device == 0, INVALID_DEVICE);
#define ATTRIBUTE(name, number) case CU_DEVICE_ATTRIBUTE_##name: *value = number; break;
    switch (attribute) {
        ATTRIBUTE(COMPUTE_CAPABILITY_MAJOR, settings.architecture / 10)
        ATTRIBUTE(COMPUTE_CAPABILITY_MINOR, settings.architecture % 10)
        ATTRIBUTE(MULTIPROCESSOR_COUNT, settings.multiprocessors)
        ATTRIBUTE(MAX_THREADS_PER_BLOCK, MAX_THREADS)
        ATTRIBUTE(MAX_GRID_DIM_X, MAX_BLOCKS)
        ATTRIBUTE(MAX_SHARED_MEMORY_PER_BLOCK, MAX_SHARED_BYTES)
        ATTRIBUTE(WARP_SIZE, 32)
        default: return CUDA_ERROR_NOT_SUPPORTED;
    }
    return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
    NEEDS_INIT;
    REQUIRE(device == 0, INVALID_DEVICE);
    *context = &primary_context;
    return CUDA_SUCCESS;
}

CUresult cuCtxPushCurrent(CUcontext context) {
    NEEDS_INIT;
    REQUIRE(context == &primary_context || context == &other_context, INVALID_CONTEXT);
    context_stack.push_back(context);
    return CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
    NEEDS_INIT;
    REQUIRE(current_context(), INVALID_CONTEXT);
    if (context) *context = current_context();
    context_stack.pop_back();
    return CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) {
    NEEDS_INIT;
    *context = current_context();
    return CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
    NEEDS_CONTEXT;
    REQUIRE(image, INVALID_VALUE);
    TRY(settings.load((const char*)image, nullptr, nullptr));
    *module = create(CUmod_st{current_context(), (const char*)image});
    return CUDA_SUCCESS;
}

CUresult cuModuleUnload(CUmodule module) {
    NEEDS_CONTEXT;
    REQUIRE(destroy(module), INVALID_HANDLE);
    return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
    NEEDS_CONTEXT;
    REQUIRE(is_live(module) && module->context == current_context(), INVALID_HANDLE);
    CUfunc_st found{module, name, {}, -1};
    TRY(refresh(&found));
    *function = create(found);
    return CUDA_SUCCESS;
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute attribute, CUfunction function) {
    NEEDS_CONTEXT;
    REQUIRE(is_live(function) && is_live(function->module), INVALID_HANDLE);
    switch (attribute) {
        case CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK: *value = function->kernel.thread_limit; break;
        case CU_FUNC_ATTRIBUTE_SHARED_SIZE_BYTES: *value = function->kernel.shared_bytes; break;
        case CU_FUNC_ATTRIBUTE_BINARY_VERSION: *value = settings.architecture; break;
        // Only the real compiler knows these.
        case CU_FUNC_ATTRIBUTE_NUM_REGS:
        case CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES: *value = 0; break;
        default: return CUDA_ERROR_NOT_SUPPORTED;
    }
    return CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                        unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared,
                        CUstream handle, void** parameters, void** extra) {
    NEEDS_STREAM(stream, handle);
    Launch launch;
    TRY(prepare_launch(
        {function, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared, parameters, extra},
        launch));
    ++emu_counts.kernel_launches;
    enqueue(*stream, [launch = std::move(launch)]() mutable { execute(launch); });
    return CUDA_SUCCESS;
}

CUresult cuGraphCreate(CUgraph* graph, unsigned flags) {
    NEEDS_INIT;
    REQUIRE(flags == 0, INVALID_VALUE);
    *graph = create(CUgraph_st{});
    return CUDA_SUCCESS;
}

CUresult cuGraphAddKernelNode(CUgraphNode* node, CUgraph graph, const CUgraphNode* dependencies,
                              size_t count, const CUDA_KERNEL_NODE_PARAMS* parameters) {
    NEEDS_CONTEXT;
    REQUIRE(is_live(graph) && parameters && (dependencies || !count), INVALID_VALUE);
    const std::vector<CUgraphNode> before(dependencies, dependencies + count);
    REQUIRE(std::set<CUgraphNode>(before.begin(), before.end()).size() == count, INVALID_VALUE);
    for (CUgraphNode dependency : before) REQUIRE(graph->members.count(dependency), INVALID_VALUE);
    Launch launch;
    TRY(prepare_launch(*parameters, launch));
    graph->nodes.push_back({launch, before});
    graph->members.insert(*node = &graph->nodes.back());
    return CUDA_SUCCESS;
}

CUresult cuGraphInstantiate(CUgraphExec* executable, CUgraph graph, unsigned long long) {
    NEEDS_CONTEXT;
    REQUIRE(is_live(graph), INVALID_VALUE);
    *executable = create(CUgraphExec_st{std::make_shared<std::vector<Launch>>(order_nodes(graph))});
    return CUDA_SUCCESS;
}

CUresult cuGraphLaunch(CUgraphExec executable, CUstream handle) {
    NEEDS_STREAM(stream, handle);
    REQUIRE(is_live(executable), INVALID_VALUE);
    ++emu_counts.graph_launches;
    enqueue(*stream, [launches = executable->launches] {
        for (Launch& launch : *launches) execute(launch);
    });
    return CUDA_SUCCESS;
}

CUresult cuGraphExecDestroy(CUgraphExec executable) {
    NEEDS_INIT;
    REQUIRE(destroy(executable), INVALID_VALUE);
    return CUDA_SUCCESS;
}

CUresult cuGraphDestroy(CUgraph graph) {
    NEEDS_INIT;
    REQUIRE(destroy(graph), INVALID_VALUE);
    return CUDA_SUCCESS;
}

CUresult cuMemHostAlloc(void** address, size_t bytes, unsigned) {
    NEEDS_CONTEXT;
    REQUIRE(posix_memalign(address, 256, bytes + 1) == 0, OUT_OF_MEMORY);
    memset(*address, 0xFF, bytes);
    pinned[(char*)*address] = bytes;
    return CUDA_SUCCESS;
}

// Freeing pinned memory waits for the whole device.
CUresult cuMemFreeHost(void* address) {
    NEEDS_CONTEXT;
    REQUIRE(pinned.count((char*)address), INVALID_VALUE);
    ++emu_counts.host_waits;
    wait_for_all();
    pinned.erase((char*)address);
    free(address);
    return fault.code;
}

CUresult cuMemcpyDtoHAsync(void* host, CUdeviceptr device, size_t bytes, CUstream handle) {
    NEEDS_STREAM(stream, handle);
    if (!bytes) return CUDA_SUCCESS;
    REQUIRE(host && find_region((char*)device, bytes), INVALID_VALUE);
    ++emu_counts.copies;
    const Mark mark{stream, stream->queued + 1};
    enqueue(*stream, [=] {
        if (may_copy((char*)device, bytes))
            arrivals.push_back({mark, (char*)host, string((char*)device, bytes)});
    });
    return is_pinned(host, bytes) ? CUDA_SUCCESS : host_wait(mark);
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr device, const void* host, size_t bytes, CUstream handle) {
    NEEDS_STREAM(stream, handle);
    if (!bytes) return CUDA_SUCCESS;
    REQUIRE(host && find_region((char*)device, bytes), INVALID_VALUE);
    ++emu_counts.copies;
    enqueue(*stream, [=] {
        deliver_arrivals([&](const Arrival& arrival) {
            const char* start = arrival.destination;
            return start < (char*)host + bytes && host < start + arrival.bytes.size();
        });
        if (may_copy((char*)device, bytes)) memcpy((char*)device, host, bytes);
    });
    return is_pinned(host, bytes) ? CUDA_SUCCESS : host_wait(end_of(*stream));
}

CUresult cuEventCreate(CUevent* event, unsigned flags) {
    NEEDS_CONTEXT;
    REQUIRE(flags < 8, INVALID_VALUE);
    *event = create(CUevent_st{current_context(), {}, false});
    return CUDA_SUCCESS;
}

CUresult cuEventRecord(CUevent event, CUstream handle) {
    NEEDS_STREAM(stream, handle);
    REQUIRE(is_live(event) && event->context == current_context(), INVALID_HANDLE);
    event->mark = end_of(*stream);
    event->polled = false;
    return CUDA_SUCCESS;
}

// Queued work is not ready at the first query and is at the second, so that polling ends.
CUresult cuEventQuery(CUevent event) {
    NEEDS_INIT;
    REQUIRE(is_live(event), INVALID_HANDLE);
    const bool ready = event->polled || is_reached(event->mark);
    event->polled = true;
    REQUIRE(ready, NOT_READY);
    wait_for(event->mark);
    return fault.code;
}

CUresult cuEventSynchronize(CUevent event) {
    NEEDS_INIT;
    REQUIRE(is_live(event), INVALID_HANDLE);
    return host_wait(event->mark);
}

CUresult cuEventDestroy(CUevent event) {
    NEEDS_INIT;
    REQUIRE(destroy(event), INVALID_HANDLE);
    return CUDA_SUCCESS;
}

CUresult cuStreamWaitEvent(CUstream handle, CUevent event, unsigned flags) {
    NEEDS_STREAM(stream, handle);
    REQUIRE(is_live(event), INVALID_HANDLE);
    REQUIRE(flags == 0, INVALID_VALUE);
    enqueue(*stream, [mark = event->mark] { advance_to(mark); });
    return CUDA_SUCCESS;
}

CUresult cuStreamSynchronize(CUstream handle) {
    NEEDS_STREAM(stream, handle);
    return host_wait(end_of(*stream));
}

// The bindings look up every other function through this one, by its name without a version.
EXPORT CUresult find_function(const char* name, void** found, int, cuuint64_t,
                              CUdriverProcAddressQueryResult* status) asm("cuGetProcAddress_v2");

CUresult find_function(const char* name, void** found, int, cuuint64_t,
                       CUdriverProcAddressQueryResult* status) {
#define ENTRY(function) {#function, (void*)function}
    static const std::map<string, void*> functions = {
        ENTRY(cuInit), ENTRY(cuDriverGetVersion), ENTRY(cuGetErrorName), ENTRY(cuGetErrorString),
        ENTRY(cuDeviceGetCount), ENTRY(cuDeviceGet), ENTRY(cuDeviceGetName),
        ENTRY(cuDeviceGetAttribute), ENTRY(cuDevicePrimaryCtxRetain), ENTRY(cuCtxPushCurrent),
        ENTRY(cuCtxPopCurrent), ENTRY(cuCtxGetCurrent), ENTRY(cuModuleLoadData),
        ENTRY(cuModuleUnload), ENTRY(cuModuleGetFunction), ENTRY(cuFuncGetAttribute),
        ENTRY(cuLaunchKernel), ENTRY(cuGraphCreate), ENTRY(cuGraphAddKernelNode),
        ENTRY(cuGraphInstantiateWithFlags), ENTRY(cuGraphLaunch), ENTRY(cuGraphExecDestroy),
        ENTRY(cuGraphDestroy), ENTRY(cuMemHostAlloc), ENTRY(cuMemFreeHost),
        ENTRY(cuMemcpyDtoHAsync), ENTRY(cuMemcpyHtoDAsync), ENTRY(cuEventCreate),
        ENTRY(cuEventRecord), ENTRY(cuEventQuery), ENTRY(cuEventSynchronize),
        ENTRY(cuEventDestroy), ENTRY(cuStreamWaitEvent), ENTRY(cuStreamSynchronize),
    };
    const auto entry = functions.find(name);
    *found = entry == functions.end() ? nullptr : entry->second;
    if (status)
        *status = *found ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
    return CUDA_SUCCESS;
}

#include "control.h"
