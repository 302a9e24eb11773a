// Kernels that between them use all that the back end may use. The test defines `real` ahead.
typedef unsigned long long Word;
struct Table { real* x; real* out; long long* integers; Word* totals; bool* flags; long long n; };
struct Launch { const Table* table; long long rounds; };

extern "C" __global__ void __launch_bounds__(128) functions(const Launch launch) {
    const Table& a = *launch.table;
    const long long i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= a.n) return;
    const real x = __ldg(a.x + i), y = a.x[(i + 7) % a.n], size = fabs(x);
    real* out = a.out + i;
    const auto put = [&](real value) { *out = value, out += a.n; };
    // The first twelve are correctly rounded on both sides.
    put(x / y), put(1 / x), put(sqrt(size)), put(floor(x)), put(ceil(x)), put(trunc(x));
    put(rint(x)), put(copysign(x, y)), put(fma(x, y, -x * y)), put(fmod(x, y));
    put(fmin(x, y) - fmax(x, y)), put(real(float(x)) + real(double(y) * 0.1));
    put(exp(x)), put(expm1(x)), put(log(size)), put(log1p(size)), put(tanh(x)), put(pow(size, y));
    put(sin(x)), put(cos(x)), put(tan(x)), put(erf(x)), put(erfc(x)), put(lgamma(size));
    put(hypot(x, y)), put(atan2(x, y)), put(sinh(x)), put(cosh(x)), put(atan(x)), put(asinh(x));
    put(asin(x)), put(acos(x)), put(atanh(x)), put(acosh(x)), put(log2(size)), put(log10(size));
    put(exp2(x)), put(cbrt(x)), put(round(x)), put(tgamma(size)), put(lgamma(x));
}

__device__ __noinline__ Word mix(Word x) {
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9ull;
    return x << 17 | x >> 47;
}

struct Pair { long long steps; int last; };

__device__ __noinline__ Pair collatz(int n, int* history) {
    Pair pair = {0, n};
    for (; n > 1; ++pair.steps) {
        history[pair.steps % 8] = pair.last = n;
        n = n % 2 ? 3 * n + 1 : n / 2;
    }
    return pair;
}

__device__ const int PRIMES[6] = {2, 3, 5, 7, 11, -13};

extern "C" __global__ void __launch_bounds__(128) integers(const Launch launch) {
    const Table a = *launch.table;
    const int i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= a.n) return;
    const Word word = mix(mix(i + 1));
    const long long wide = word;
    const int narrow = word >> 20, divisor = PRIMES[i % 6];
    const unsigned bits = narrow;
    long long* out = a.integers + i;
    const auto put = [&](long long value) { *out = value, out += a.n; };
    put(wide), put(wide / divisor), put(wide % divisor), put(wide / 1000), put(word % 1000003);
    put(narrow / divisor), put(narrow % 7), put(bits / 10), put(wide >> i % 64);
    put(bits << i % 32);
    put(__ffs(narrow << 5)), put(__popc(bits)), put(__clz(bits >> 9)), put(__umul64hi(word, ~word));
    put((signed char)narrow), put((short)narrow * (long long)narrow), put(bits >> 7 & 0x3FF);
    put(bits << 9 | bits >> 23), put(min(narrow, i) + max(wide, 5ll) / 2), put(abs(narrow));
    put(__float_as_int(float(wide))), put(__double_as_longlong(double(word)));
    put((long long)(__int_as_float(0x42000000 | bits >> 9) * -1e9f));
    put((int)__longlong_as_double(0x4100000000000000 | word >> 12));
    int history[8] = {};
    const Pair pair = collatz(i % 27, history);
    put(pair.steps), put(pair.last + history[i % 8]);
    switch (i % 7) {
        case 0: put(mix(word)); break;
        case 1: put(-narrow); break;
        case 2: put(~wide); break;
        case 3: put(bits * 3); break;
        case 5: put(a.flags[i]); break;
        default: put(narrow < 0 != wide < 0);
    }
    a.flags[i] = !a.flags[i] && narrow > 0;
}

template <class T, int WARPS> __device__ __noinline__ T block_sum(T value) {
    __shared__ T partial[WARPS];
    for (int step = 16; step; step /= 2) value += __shfl_xor_sync(~0u, value, step);
    __syncthreads();
    if (threadIdx.x % 32 == 0) partial[threadIdx.x / 32] = value;
    __syncthreads();
    T sum = 0;
    for (int warp = 0; warp < WARPS; ++warp) sum += partial[warp];
    return sum;
}

__device__ __noinline__ real first_of(const real* anywhere) { return *anywhere; }

extern "C" __global__ void __launch_bounds__(128, 2) together(const Launch launch) {
    __shared__ real listed[128];
    __shared__ Word events;
    const Table& a = *launch.table;
    const int t = threadIdx.x, lane = t % 32, i = blockIdx.x * blockDim.x + t;
    real v = i < a.n ? a.x[i] : 0;
    if (t == 0) events = 0;
    __syncthreads();
    for (int round = 0; round < launch.rounds; ++round) {
        const bool fires = v > real(0.25);
        const unsigned fired = __ballot_sync(~0u, fires);
        if (fires) listed[t - lane + __popc(fired & ((1u << lane) - 1))] = v, atomicAdd(&events, 1);
        __syncwarp();
        real input = 0;
        for (int e = 0; e < __popc(fired); ++e) input += first_of(listed + t - lane + e) / (e + 1);
        // The warps take different paths, each with a shuffle of its own.
        if (t / 32 % 2) input -= __shfl_sync(~0u, v, round % 32);
        else input += __shfl_down_sync(~0u, v, 3) * __shfl_up_sync(~0u, t, 2) / 128;
        v = fmod(v + input - block_sum<real, 4>(v) / gridDim.x, real(1));
    }
    const long long count = block_sum<long long, 4>(v > 0);
    if (i < a.n) a.out[i] = v + first_of(a.x + i), a.integers[i] = count + events;
    const Word fixed = (long long)(v * 1048576);
    atomicAdd(a.totals, fixed), atomicMax(a.totals + 1, fixed), atomicMin(a.totals + 2, fixed);
    atomicOr(a.totals + 3, 1ull << count % 64);
}
