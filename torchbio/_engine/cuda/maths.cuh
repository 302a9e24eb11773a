// The elementwise operations that C++ does not have as torch means them. NVRTC has no headers.

typedef int i32;
typedef long long i64;
typedef float f32;
typedef double f64;
typedef unsigned long long Word;

#define INLINE __device__ __forceinline__

INLINE f32 f32_from_bits(unsigned bits) { return __int_as_float((int)bits); }
INLINE f64 f64_from_bits(Word bits) { return __longlong_as_double((i64)bits); }

// Whole numbers wrap around, as they do in torch. In C++ that holds only for unsigned ones.
template <class T> INLINE T wrapping_add(T x, T y) { return (T)((Word)x + (Word)y); }
template <class T> INLINE T wrapping_sub(T x, T y) { return (T)((Word)x - (Word)y); }
template <class T> INLINE T wrapping_mul(T x, T y) { return (T)((Word)x * (Word)y); }
template <class T> INLINE T wrapping_lshift(T x, T y) { return (T)((Word)x << y); }
template <class T> INLINE T quotient(T x, T y) { return y == -1 ? wrapping_sub((T)0, x) : x / (y ? y : 1); }
template <class T> INLINE T magnitude(T x) { return x < 0 ? wrapping_sub((T)0, x) : x; }

// These two keep a NaN in their first argument, and the next two keep one in either.
template <class T> INLINE T larger(T x, T y) { return x < y ? y : x; }
template <class T> INLINE T smaller(T x, T y) { return x > y ? y : x; }
template <class T> INLINE T maximum(T x, T y) { return y != y ? y : larger(x, y); }
template <class T> INLINE T minimum(T x, T y) { return y != y ? y : smaller(x, y); }

// The remainder of a division that rounds toward zero, and of one that rounds down.
INLINE f32 leftover(f32 x, f32 y) { return fmodf(x, y); }
INLINE f64 leftover(f64 x, f64 y) { return fmod(x, y); }
template <class T> INLINE T leftover(T x, T y) { return wrapping_sub(x, wrapping_mul(quotient(x, y), y)); }
template <class T> INLINE T modulo(T x, T y) {
    const T rest = leftover(x, y);
    return rest != 0 && (rest < 0) != (y < 0) ? rest + y : rest;
}
template <class T> INLINE T rounds_down(T rest, T y) { return rest != 0 && (rest < 0) != (y < 0); }
template <class T> INLINE T real_floor_divide(T x, T y) {
    const T rest = leftover(x, y), near = (x - rest) / y - rounds_down(rest, y);
    const T whole = (T)floor((f64)near);
    return y == 0 ? x / y : near == 0 ? x / y * 0 : whole + (T)(near - whole > (T)0.5);
}
INLINE f32 floor_divide(f32 x, f32 y) { return real_floor_divide(x, y); }
INLINE f64 floor_divide(f64 x, f64 y) { return real_floor_divide(x, y); }
template <class T> INLINE T floor_divide(T x, T y) { return quotient(x, y) - rounds_down(leftover(x, y), y); }

INLINE f32 sigmoid(f32 x) { return 1.0f / (1.0f + expf(-x)); }
INLINE f64 sigmoid(f64 x) { return 1.0 / (1.0 + exp(-x)); }

INLINE f32 real_power(f32 x, f32 p) { return powf(x, p); }
INLINE f64 real_power(f64 x, f64 p) { return pow(x, p); }
template <class T> INLINE T power(T x, T p) {
    if (!(p >= 0 && p <= 64 && (T)(int)p == p)) return real_power(x, p);
    T result = 1;  // A small whole exponent takes only a few products.
    for (int left = (int)p; left; left >>= 1, x *= x) {
        if (left & 1) result *= x;
    }
    return result;
}
// CUDA's powf may be out in the last bits, even where the result is a whole number.
INLINE f32 exact_power(f32 x, f32 p) { return (f32)power((f64)x, (f64)p); }
INLINE f64 exact_power(f64 x, f64 p) { return power(x, p); }
template <class T> INLINE T whole_power(T x, T p) {
    if (p < 0) return x == 1 || x == -1 ? (p & 1 ? x : 1) : 0;
    T result = 1;
    for (; p; p >>= 1, x = wrapping_mul(x, x)) {
        if (p & 1) result = wrapping_mul(result, x);
    }
    return result;
}

// The generator of torchbio._numerics.random: a hash of seed, step, stream and position.
INLINE unsigned mix(unsigned x) {
    x = (x ^ (x >> 16)) * 0x21F0AAADu;
    x = (x ^ (x >> 15)) * 0x735A2D97u;
    return x ^ (x >> 15);
}
template <class T>
INLINE T uniform(i64 seed, i64 step, i32 stream, i64 first_row, i64 row_size, i64 index, T) {
    const unsigned low = mix(mix((unsigned)seed ^ mix((unsigned)step)) + (unsigned)stream);
    const unsigned high = mix(mix((unsigned)(seed >> 32) ^ low) + (unsigned)(step >> 32));
    const unsigned word = mix(mix((unsigned)(first_row * row_size + index) ^ low) + high);
    return smaller(((T)(int)(word >> 1) + (T)0.5) * (T)0x1p-31, (T)0.99999994);
}
INLINE f32 normal(f32 u, f32 v) { return sqrtf(-2.0f * logf(u)) * sinpif(v - 0.5f); }
INLINE f64 normal(f64 u, f64 v) { return sqrt(-2.0 * log(u)) * sinpi(v - 0.5); }

// A sum that many threads add to at once. Floating-point sums depend on the order of their terms,
// so this one is kept in whole numbers, which count units of 2^-72, 2^-32 and 2^8. A term gives each
// less than 2^40, so 2^23 terms always fit. A term of 2^48 or more, or a NaN, makes the sum NaN.
struct ExactSum {
    Word digits[3], spoilt;
};
template <class T> INLINE void add(ExactSum& sum, T term) {
    if (!(term < (T)0x1p48 && term > (T)-0x1p48)) {
        atomicOr(&sum.spoilt, 1ull);
        return;
    }
    T rest = term * (T)0x1p-8;
    for (int n = 2; n >= 0 && rest != 0; --n) {
        const i64 digit = (i64)rest;
        if (digit) atomicAdd(&sum.digits[n], (Word)digit);
        rest = (rest - (T)digit) * (T)0x1p40;
    }
}
template <class T> INLINE T total(const ExactSum& sum) {
    const T low = (T)(i64)sum.digits[0] * (T)0x1p-72 + (T)(i64)sum.digits[1] * (T)0x1p-32;
    return sum.spoilt ? (T)f32_from_bits(0x7FC00000u) : low + (T)(i64)sum.digits[2] * (T)0x1p8;
}
INLINE void clear(ExactSum& sum) { sum.digits[0] = sum.digits[1] = sum.digits[2] = sum.spoilt = 0; }
