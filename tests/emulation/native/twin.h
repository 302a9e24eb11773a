// Lets g++ compile CUDA text unchanged. Whatever involves another thread is a call to the driver.
// No system header is included, because NVRTC has none and because they are slow to compile.

#define __global__ __attribute__((noinline))
#define __device__
#define __host__
#define __constant__ const
#define __forceinline__ inline
#define __noinline__ __attribute__((noinline))
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __grid_constant__
#define __launch_bounds__(...)
// Without `used`, g++ would take an array that nobody writes for an array of zeros.
#define __shared__ __attribute__((used)) static

typedef decltype(sizeof 0) size_t;
struct uint3 { unsigned x, y, z; };
constexpr int warpSize = 32;

extern "C" {
// These are constant as far as one thread can tell, so reading them is not instrumented.
extern const uint3 threadIdx, blockIdx, blockDim, gridDim;
void emu_sync_block(int line);
void emu_sync_warp(int line, unsigned mask);
unsigned long long emu_shuffle(int line, unsigned mask, unsigned long long value, int lane);
unsigned emu_ballot(int line, unsigned mask, bool vote);
void emu_atomic(void* address, int size);
}

#define EMU_UNWATCHED __attribute__((no_sanitize("thread"), noinline))
#define EMU_INLINE __attribute__((always_inline)) inline

namespace emu {

template <class To, class From> EMU_INLINE To bits(From from) {
    return __builtin_bit_cast(To, from);
}

EMU_INLINE void sync_warp(int line, unsigned mask = ~0u) { emu_sync_warp(line, mask); }

#define EMU_SHUFFLE(Type, Bits) \
    EMU_INLINE Type shuffle(int line, unsigned mask, Type value, int lane) { \
        return bits<Type, Bits>(emu_shuffle(line, mask, bits<Bits>(value), lane)); \
    }
EMU_SHUFFLE(int, unsigned)
EMU_SHUFFLE(unsigned, unsigned)
EMU_SHUFFLE(float, unsigned)
EMU_SHUFFLE(long long, unsigned long long)
EMU_SHUFFLE(unsigned long long, unsigned long long)
EMU_SHUFFLE(double, unsigned long long)

// A lane whose partner would lie outside the warp keeps its own value.
EMU_INLINE int lane_at(int offset) {
    const int lane = threadIdx.x % 32;
    return unsigned(lane + offset) < 32 ? lane + offset : lane;
}

template <class Parameter> EMU_UNWATCHED void call(void (*kernel)(Parameter), void* parameter) {
    kernel(*static_cast<Parameter*>(parameter));
}
template <class Parameter> constexpr long parameter_size(void (*)(Parameter)) {
    return sizeof(Parameter);
}
constexpr long thread_limit(long threads = 1024, long = 0) { return threads; }

}  // namespace emu

// The builder appends one of these for each kernel, with the arguments of its launch bounds.
#define EMU_EXPORT(name, ...) \
    extern "C" void emu_entry_##name(void* parameter) { emu::call(name, parameter); } \
    extern "C" const long emu_limits_##name[] = { \
        emu::parameter_size(name), emu::thread_limit(__VA_ARGS__)};

#define __syncthreads() emu_sync_block(__LINE__)
#define __syncwarp(...) emu::sync_warp(__LINE__ __VA_OPT__(,) __VA_ARGS__)
#define __ballot_sync(mask, ...) emu_ballot(__LINE__, mask, (__VA_ARGS__))
#define __any_sync(mask, ...) int(__ballot_sync(mask, __VA_ARGS__) != 0)
#define __all_sync(mask, ...) int(__ballot_sync(mask, __VA_ARGS__) == ~0u)

// These are functions, since the commas of template arguments would confuse a macro.
#define EMU_SHUFFLE_FROM(name, lane) \
    template <class T> \
    EMU_INLINE auto name(unsigned mask, T value, int n, int line) { \
        return emu::shuffle(line, mask, value, lane); \
    }
namespace emu {
EMU_SHUFFLE_FROM(from_lane, n)
EMU_SHUFFLE_FROM(from_xor, threadIdx.x ^ n)
EMU_SHUFFLE_FROM(from_above, lane_at(n))
EMU_SHUFFLE_FROM(from_below, lane_at(-n))
}  // namespace emu
// Passing the line last makes a call with a width, which is not emulated, fail to compile.
#define __shfl_sync(...) emu::from_lane(__VA_ARGS__, __LINE__)
#define __shfl_xor_sync(...) emu::from_xor(__VA_ARGS__, __LINE__)
#define __shfl_down_sync(...) emu::from_above(__VA_ARGS__, __LINE__)
#define __shfl_up_sync(...) emu::from_below(__VA_ARGS__, __LINE__)

// There are no overloads for floats, whose sum would depend on the order of arrival.
#define EMU_ATOMIC(name, Type, result) \
    EMU_UNWATCHED inline Type emu_update_##name(Type* address, Type x) { \
        const Type old = *address; \
        *address = result; \
        return old; \
    } \
    EMU_INLINE Type name(Type* address, Type x) { \
        if (EMU_CHECKED) emu_atomic(address, sizeof x); \
        return emu_update_##name(address, x); \
    }
#define EMU_ATOMICS(Type) \
    EMU_ATOMIC(atomicAdd, Type, old + x) \
    EMU_ATOMIC(atomicMin, Type, x < old ? x : old) \
    EMU_ATOMIC(atomicMax, Type, x > old ? x : old) \
    EMU_ATOMIC(atomicOr, Type, old | x) \
    EMU_ATOMIC(atomicAnd, Type, old & x) \
    EMU_ATOMIC(atomicExch, Type, x)
EMU_ATOMICS(int)
EMU_ATOMICS(unsigned)
EMU_ATOMICS(unsigned long long)

// CUDA has no overload of this function for bool.
template <class T> EMU_INLINE T __ldg(const T* address) { return *address; }
bool __ldg(const bool*) = delete;

EMU_INLINE int __ffs(int x) { return __builtin_ffs(x); }
EMU_INLINE int __ffsll(long long x) { return __builtin_ffsll(x); }
EMU_INLINE int __popc(unsigned x) { return __builtin_popcount(x); }
EMU_INLINE int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
EMU_INLINE int __clz(int x) { return x ? __builtin_clz(x) : 32; }
EMU_INLINE int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
EMU_INLINE unsigned __umulhi(unsigned x, unsigned y) { return 1ull * x * y >> 32; }
EMU_INLINE unsigned long long __umul64hi(unsigned long long x, unsigned long long y) {
    return (unsigned __int128)x * y >> 64;
}
EMU_INLINE int __float_as_int(float x) { return emu::bits<int>(x); }
EMU_INLINE unsigned __float_as_uint(float x) { return emu::bits<unsigned>(x); }
EMU_INLINE float __int_as_float(int x) { return emu::bits<float>(x); }
EMU_INLINE float __uint_as_float(unsigned x) { return emu::bits<float>(x); }
EMU_INLINE long long __double_as_longlong(double x) { return emu::bits<long long>(x); }
EMU_INLINE double __longlong_as_double(long long x) { return emu::bits<double>(x); }
EMU_INLINE long long __float2ll_rn(float x) { return __builtin_llrintf(x); }
EMU_INLINE long long __double2ll_rn(double x) { return __builtin_llrint(x); }

// Each function of libm has a form for double, an overload for float and a form that ends in f.
#define EMU_UNARY(name) \
    extern "C" double name(double) noexcept; \
    extern "C" float name##f(float) noexcept; \
    EMU_INLINE float name(float x) { return name##f(x); }
#define EMU_BINARY(name) \
    extern "C" double name(double, double) noexcept; \
    extern "C" float name##f(float, float) noexcept; \
    EMU_INLINE float name(float x, float y) { return name##f(x, y); }
EMU_UNARY(sqrt) EMU_UNARY(cbrt) EMU_UNARY(fabs) EMU_UNARY(floor) EMU_UNARY(ceil) EMU_UNARY(trunc)
EMU_UNARY(rint) EMU_UNARY(nearbyint) EMU_UNARY(round) EMU_UNARY(exp) EMU_UNARY(exp2)
EMU_UNARY(exp10) EMU_UNARY(expm1) EMU_UNARY(log) EMU_UNARY(log2) EMU_UNARY(log10) EMU_UNARY(log1p)
EMU_UNARY(sin) EMU_UNARY(cos) EMU_UNARY(tan) EMU_UNARY(asin) EMU_UNARY(acos) EMU_UNARY(atan)
EMU_UNARY(sinh) EMU_UNARY(cosh) EMU_UNARY(tanh) EMU_UNARY(asinh) EMU_UNARY(acosh) EMU_UNARY(atanh)
EMU_UNARY(erf) EMU_UNARY(erfc) EMU_UNARY(lgamma) EMU_UNARY(tgamma)
EMU_BINARY(pow) EMU_BINARY(fmod) EMU_BINARY(remainder) EMU_BINARY(hypot) EMU_BINARY(atan2)
EMU_BINARY(copysign) EMU_BINARY(fmin) EMU_BINARY(fmax) EMU_BINARY(fdim) EMU_BINARY(nextafter)

extern "C" {
double fma(double, double, double) noexcept;
float fmaf(float, float, float) noexcept;
double ldexp(double, int) noexcept;
float ldexpf(float, int) noexcept;
double frexp(double, int*) noexcept;
float frexpf(float, int*) noexcept;
int ilogb(double) noexcept;
int ilogbf(float) noexcept;
long long llrint(double) noexcept;
long long llrintf(float) noexcept;
}
EMU_INLINE float fma(float x, float y, float z) { return fmaf(x, y, z); }
EMU_INLINE float ldexp(float x, int n) { return ldexpf(x, n); }
EMU_INLINE float rsqrtf(float x) { return 1 / sqrtf(x); }

#define EMU_REAL(Type) \
    EMU_INLINE Type rsqrt(Type x) { return 1 / sqrt(x); } \
    EMU_INLINE Type abs(Type x) { return fabs(x); } \
    EMU_INLINE Type min(Type x, Type y) { return fmin(x, y); } \
    EMU_INLINE Type max(Type x, Type y) { return fmax(x, y); } \
    EMU_INLINE bool isnan(Type x) { return __builtin_isnan(x); } \
    EMU_INLINE bool isinf(Type x) { return __builtin_isinf(x); } \
    EMU_INLINE bool isfinite(Type x) { return __builtin_isfinite(x); } \
    EMU_INLINE bool signbit(Type x) { return __builtin_signbit(x); }
EMU_REAL(float)
EMU_REAL(double)

#define EMU_INTEGER(Type) \
    EMU_INLINE Type min(Type x, Type y) { return x < y ? x : y; } \
    EMU_INLINE Type max(Type x, Type y) { return x > y ? x : y; }
EMU_INTEGER(int)
EMU_INTEGER(unsigned)
EMU_INTEGER(long long)
EMU_INTEGER(unsigned long long)
extern "C" int abs(int) noexcept;
extern "C" long long llabs(long long) noexcept;
EMU_INLINE long long abs(long long x) { return llabs(x); }

EMU_INLINE double sinpi(double x) { return sin(3.141592653589793 * x); }
EMU_INLINE float sinpif(float x) { return (float)sinpi(x); }
