"""Functions that any kernel may call, in the kernel language. They are inlined, and vectorise."""

from __future__ import annotations

import math


def _polynomial(x: str, coefficients: list[float]) -> str:
    """By Estrin's scheme. Kernels wait on latency, and its chain is half as long as Horner's."""
    terms = list(map(repr, coefficients))
    while len(terms) > 1:
        pairs = [
            f"({high} * {x} + {low})" for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms, x = pairs + terms[2 * len(pairs) :], f"({x} * {x})"
    return terms[0]


def _series(name: str, coefficients: list[float], single: int) -> str:
    """A polynomial, cut after ``single`` terms in float32."""
    return f"""
def {name}(x):
    if is_double(x):
        return {_polynomial("x", coefficients)}
    else:
        return {_polynomial("x", coefficients[:single])}
"""


# Taylor series of (exp(x) - 1) / x, and of atanh(r) / r and sin(r) / r in x = r^2. Each is long
# enough to reach the last bit over the range to which its caller reduces the argument.
_SERIES = (
    _series("exp_series", [1 / math.factorial(n + 1) for n in range(13)], 7)
    + _series("atanh_series", [1 / (2 * n + 1) for n in range(11)], 5)
    + _series("sin_series", [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)], 7)
)

_MATHS = """
def two_to(n):
    if is_double(n):
        return reinterpret(reinterpret(n + 4503599627371519.0) << 52)
    else:
        return reinterpret(reinterpret(n + 8388735.0) << 23)

def less_ln2(y, n):
    # y - n ln 2, with the logarithm in two pieces so that the first product is exact.
    if is_double(y):
        return y - n * 0.6931471803691238 - n * 1.9082149292705877e-10
    else:
        return y - n * 0.693359375 + n * 2.1219444005469057e-4

def exp_parts(x, minus_one):
    if is_double(x):
        y = min(max(x, -746.0), 710.0)
    else:
        y = min(max(x, -104.0), 89.0)
    n = round(y * 1.4426950408889634)
    r = less_ln2(y, n)
    small = r * exp_series(r)
    half = floor(n * 0.5)
    result = (small + 1.0) * two_to(half) * two_to(n - half)
    if minus_one:
        return where(n == 0.0, small, result - 1.0)
    else:
        return result

def exp(x):
    return exp_parts(x, False)

def sigmoid(x):
    # Where exp(-x) is below the normal numbers it adds nothing to 1, so one power of two will do.
    if is_double(x):
        return 1.0 / (1.0 + exp(-x))
    else:
        y = min(max(-x, -87.0), 89.0)
        n = round(y * 1.4426950408889634)
        r = less_ln2(y, n)
        return 1.0 / ((r * exp_series(r) + 1.0) * two_to(n) + 1.0)

def expm1(x):
    return exp_parts(x, True)

def log(x):
    if is_double(x):
        shifted = reinterpret(x) + 0x00095F619980C433
        n = f64(i32(shifted >> 52) - 1023)
        m = reinterpret((shifted & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD)
    else:
        shifted = reinterpret(x) + 0x004AFB0D
        n = f32((shifted >> 23) - 127)
        m = reinterpret((shifted & 0x007FFFFF) + 0x3F3504F3)
    r = (m - 1.0) / (m + 1.0)
    result = n * 0.6931471805599453 + 2.0 * r * atanh_series(r * r)
    return where(x > 0.0, where(x == inf, x, result), where(x == 0.0, like(-inf, x), nan))

def log1p(x):
    u = 1.0 + x
    return where((u == 1.0) | (x == inf), x, log(u) * (x / (u - 1.0)))

def tanh(x):
    e = expm1(2.0 * min(abs(x), 20.0))
    return copysign(e / (e + 2.0), x)

def real_power(x, p):
    size = where((p == 0.0) | (abs(x) == 1.0), 1.0, exp(p * log(abs(x))))
    flips = (floor(p * 0.5) != p * 0.5) & (copysign(like(1.0, x), x) < 0.0)
    return where(floor(p) == p, where(flips, -size, size), where((x < 0.0) & (x > -inf), nan, size))

def any_power(x, p, exact):
    if not exact:
        return real_power(x, p)
    elif is_double(x):
        return pow(x, p)
    else:
        return f32(real_power(f64(x), f64(p)))

def power_by(x, p, exact):
    if varies(p):
        return any_power(x, p, exact)
    else:
        result = x
        if (floor(p) == p) & (p >= 0.0) & (p <= 64.0):
            result = like(1.0, x)
            square = x
            n = i64(p)
            while n > 0:
                if n & 1:
                    result *= square
                square *= square
                n = n >> 1
        else:
            result = any_power(x, p, exact)
        return result

def power(x, p):
    return power_by(x, p, False)

def exact_power(x, p):
    return power_by(x, p, True)

def whole_power(x, p):
    # To a negative power, only 1 and -1 leave anything. Adding zeros gives both the same lanes.
    square = x + p * 0
    n = where(p < 0, p & 1, p) + x * 0
    result = where((p < 0) & (x != 1) & (x != -1), n * 0, 1)
    while any(n != 0):
        result = where(n & 1, result * square, result)
        square *= square
        n = n >> 1
    return result

def maximum(x, y):
    return where(y != y, y, max(x, y))

def minimum(x, y):
    return where(y != y, y, min(x, y))

def max_or_nan(x, y):
    return maximum(x, y)

def min_or_nan(x, y):
    return minimum(x, y)

def quotient(x, y):
    # The processor traps on the least whole number divided by -1.
    return where(y == -1, -x, x / where(y == -1, 1, y))

def leftover(x, y):
    if is_real(x):
        return fmod(x, y)
    else:
        return x - quotient(x, y) * y

def remainder(x, y):
    r = leftover(x, y)
    return where((r != 0) & ((r < 0) != (y < 0)), r + y, r)

def floor_divide(x, y):
    r = leftover(x, y)
    down = like((r != 0) & ((r < 0) != (y < 0)), r)
    if is_real(x):
        near = (x - r) / y - down
        whole = floor(near) + like(near - floor(near) > 0.5, r)
        return where(y == 0.0, x / y, where(near == 0.0, copysign(near, x / y), whole))
    else:
        return quotient(x, y) - down

def kth_largest(values, count, rank):
    # Hoare's selection, in place.
    k = min(max(i64(rank), 1), count) - 1
    low = 0
    high = count - 1
    while low < high:
        pivot = values[k]
        i = low
        j = high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while pivot > values[j]:
                j -= 1
            if i <= j:
                swap = values[i]
                values[i] = values[j]
                values[j] = swap
                i += 1
                j -= 1
        if j < k:
            low = i
        if k < i:
            high = j
    return values[k]
"""

# The same generator as torchbio._numerics.random, which explains it.
_RANDOM = """
def mix(x):
    a = (x ^ (x >> 16)) * 0x21F0AAAD
    b = (a ^ (a >> 15)) * 0x735A2D97
    return b ^ (b >> 15)

def uniform(seed, draws, stream, first_row, row_size, index, model):
    position = first_row * row_size + index
    low = mix(mix(i32(seed) ^ mix(i32(draws))) + stream)
    high = mix(mix(i32(seed >> 32) ^ low) + i32(draws >> 32))
    word = mix(mix(i32(position) ^ low) + high)
    return min((like(word >> 1, model) + 0.5) * 4.656612873077393e-10, 0.99999994)

def normal(u, v):
    angle = (v - 0.5) * 3.141592653589793
    return sqrt(-2.0 * log(u)) * angle * sin_series(angle * angle)
"""

_THREADS = """
def share(count, part, parts):
    # Where a thread's share of a range starts: at a whole vector, so that each element meets the
    # same instructions at any thread count.
    start = count
    if part == 0:
        start = 0
    elif part < parts:
        start = (count * part / parts) & -16
    return start

def first_at_least(sorted_values, start, stop, bound):
    low = start
    high = stop
    while low < high:
        middle = (low + high) >> 1
        below = sorted_values[middle] < bound
        low = where(below, middle + 1, low)
        high = where(below, high, middle)
    return low

def barrier(shared, parties):
    # shared[0] counts arrivals, shared[8] rounds. The last to arrive publishes the request to halt,
    # shared[16], in shared[17], so that all threads see the same answer.
    passed = atomic_load(shared + 8)
    if atomic_add(shared, 1) == parties - 1:
        shared[0] = 0
        shared[17] = shared[16]
        atomic_add(shared + 8, 1)
    else:
        spins = 0
        while atomic_load(shared + 8) == passed:
            spins += 1
            if spins < 2000:
                pause()
            else:
                give_way()
"""

LIBRARY = _SERIES + _MATHS + _RANDOM + _THREADS
