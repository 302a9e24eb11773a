// How threads work together on a stage, and how a launch finds its stages in a table.

const unsigned ALL_LANES = 0xFFFFFFFFu;

// A stage is run by teams. A team is a warp or a whole block, and its threads are its lanes.
struct Team {
    int index, count;  // Which of the stage's teams this is.
    int worker;        // Its number in the whole launch, which picks its copy of a local array.
    int row, rows;     // It keeps to this one of so many equal parts of the batch.
    i64 pass, repeat;  // Where the run stands.
    const Word* late;  // The numbers that change from run to run.
};

struct Sum {
    template <class T> static INLINE T of(T x, T y) { return x + y; }
};
struct Max {
    template <class T> static INLINE T of(T x, T y) { return larger(x, y); }
};
struct Min {
    template <class T> static INLINE T of(T x, T y) { return smaller(x, y); }
};

// `combine` gives every lane the same result, from a fixed tree.
struct Warp {
    static INLINE int lane() { return threadIdx.x % 32; }
    static INLINE int lanes() { return 32; }
    static INLINE void meet() { __syncwarp(); }
    template <class How, class T> static INLINE T combine(T x) {
        for (int step = 16; step; step /= 2) x = How::of(x, __shfl_xor_sync(ALL_LANES, x, step));
        return x;
    }
};
struct Block {
    static INLINE int lane() { return threadIdx.x; }
    static INLINE int lanes() { return blockDim.x; }
    static INLINE void meet() { __syncthreads(); }
    template <class How, class T> static INLINE T combine(T x) {
        __shared__ T of_warp[32];
        x = Warp::combine<How>(x);
        if (Warp::lane() == 0) of_warp[threadIdx.x / 32] = x;
        meet();
        x = of_warp[0];
        for (int warp = 1; warp < lanes() / 32; ++warp) x = How::of(x, of_warp[warp]);
        meet();
        return x;
    }
};

// Deals the iterations of a loop out to teams. Where there are more teams than iterations, several
// take the same one, and are numbered anew for the loop inside it.
struct Share {
    i64 first, step;
    int index, count;
};
INLINE Share share(i64 iterations, int index, int count) {
    if (iterations >= count || iterations <= 0) return {index, count, 0, 1};
    const int each = count / (int)iterations;
    return {index / each, iterations, index % each, each};
}

// Whole numbers that are in the same order as the values.
INLINE Word rank_of(i32 x) { return (unsigned)x ^ 0x80000000u; }
INLINE Word rank_of(i64 x) { return (Word)x ^ (1ull << 63); }
INLINE Word rank_of(f32 x) { return rank_of(__float_as_int(x) ^ (__float_as_int(x) >> 31 & 0x7FFFFFFF)); }
INLINE Word rank_of(f64 x) {
    const i64 bits = __double_as_longlong(x);
    return rank_of(bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFFll));
}
template <class Lanes, class T> INLINE T kth_largest(const T* values, i64 count, i64 k) {
    // Bit by bit, find the highest rank that k values reach.
    k = smaller(larger(k, 1ll), count);
    Word found = 0;
    for (Word bit = 1ull << (8 * sizeof(T) - 1); bit; bit >>= 1) {
        int reaching = 0;
        for (i64 n = Lanes::lane(); n < count; n += Lanes::lanes()) {
            reaching += rank_of(values[n]) >= (found | bit);
        }
        if (Lanes::template combine<Sum>(reaching) >= k) found |= bit;
    }
    i64 place = 0;
    for (i64 n = Lanes::lane(); n < count; n += Lanes::lanes()) {
        if (rank_of(values[n]) == found) place = n;
    }
    const T result = values[Lanes::template combine<Max>(place)];
    Lanes::meet();
    return result;
}

struct Launch {
    const Word* table;
    const Word* late;   // Its first word counts the passes before this run of a graph.
    Word* halted;       // Null, or the number of passes after which the run has ended, or 0.
    i64 first, count;   // Where its work starts in the table, and how much there is.
    i64 pass, repeat, in_graph;
};

// A task in the table. Its teams start at a block of the grid, or at a warp of a row's block.
enum { STAGE, WHOLE_BLOCK, START, TEAMS, ARGUMENTS, TASK_WORDS };
// A block of the script in the table. Each of its waves is a pair: first task, and number of tasks.
enum { WAVES, WAVE_COUNT, REPEATS, NEXT, ENDS_PASS };

INLINE i64 first_pass(const Launch& launch) {
    return launch.pass + (launch.in_graph ? (i64)__ldg(launch.late) : 0);
}

// The flag may be set while it is read, but only for the pass that is running, which must finish.
INLINE bool has_halted(const Launch& launch, i64 pass) {
    if (!launch.halted) return false;
    const Word after = __shfl_sync(ALL_LANES, Warp::lane() ? 0 : atomicOr(launch.halted, 0ull), 0);
    return after && (i64)after <= pass;
}

// Runs tasks that do not depend on each other, each in its own blocks of the grid.
template <class Stages> INLINE void run_wave(const Launch& launch) {
    const i64 pass = first_pass(launch);
    if (has_halted(launch, pass)) return;
    const Word* task = launch.table + launch.first;
    for (int left = (int)launch.count; left > 1;) {
        const int half = left / 2;
        const bool later = __ldg(task + half * TASK_WORDS + START) <= blockIdx.x;
        task += later ? half * TASK_WORDS : 0;
        left = later ? left - half : half;
    }
    const int block = blockIdx.x - (int)__ldg(task + START), teams = (int)__ldg(task + TEAMS);
    const int index = __ldg(task + WHOLE_BLOCK) ? block : block * (blockDim.x / 32) + threadIdx.x / 32;
    if (index >= teams) return;
    const Team team = {index, teams, index, 0, 1, pass, launch.repeat, launch.late};
    Stages::run((int)__ldg(task + STAGE), launch.table + __ldg(task + ARGUMENTS), team);
}

// Runs many steps, with one block for each row of the batch. Its warps meet after each wave.
template <class Stages> INLINE void run_rows(const Launch& launch) {
    const int warp = threadIdx.x / 32, warps = blockDim.x / 32;
    const Word* block = launch.table + launch.first;
    i64 pass = first_pass(launch), repeat = launch.repeat;
    for (int left = (int)launch.count; left > 0 && !has_halted(launch, pass); --left) {
        const Word* wave = launch.table + __ldg(block + WAVES);
        for (int waves = (int)__ldg(block + WAVE_COUNT); waves > 0; --waves, wave += 2) {
            const Word* task = launch.table + __ldg(wave);
            for (int tasks = (int)__ldg(wave + 1); tasks > 0; --tasks, task += TASK_WORDS) {
                const int start = (int)__ldg(task + START), teams = (int)__ldg(task + TEAMS);
                const int index = __ldg(task + WHOLE_BLOCK) ? 0 : warp - start + (warp < start ? warps : 0);
                if (index >= teams) continue;
                const int row = blockIdx.x, rows = gridDim.x;
                const Team team = {index, teams, row * teams + index, row, rows, pass, repeat, launch.late};
                Stages::run((int)__ldg(task + STAGE), launch.table + __ldg(task + ARGUMENTS), team);
            }
            __syncthreads();  // The next wave reads what this one wrote.
        }
        if (++repeat == (i64)__ldg(block + REPEATS)) {
            pass += __ldg(block + ENDS_PASS);
            repeat = 0;
            block = launch.table + __ldg(block + NEXT);
        }
    }
}

// Brings numbers to the device in order with the other launches, and with no wait for the host.
struct Words {
    Word* place;
    i64 count;
    Word words[32];
};
extern "C" __global__ void __launch_bounds__(32) set_words(const Words given) {
    if (threadIdx.x < given.count) given.place[threadIdx.x] = given.words[threadIdx.x];
}
