// Runs CUDA kernels on the CPU. The threads of a block are fibers. A warp runs on until it meets a
// barrier, however far behind the others are, so a missing barrier changes the result. Arrays lie
// against unmapped pages, so an index just outside one is caught.
#include <math.h>
#include <setjmp.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define DYNAMIC_SHARED(T, name) T* name = reinterpret_cast<T*>(emulator::shared)
#define INSTANCE(kernel, T)                                                     \
  extern "C" const char* kernel##_##T##_signature() { return emulator::signature(kernel<T>); } \
  extern "C" int kernel##_##T(emulator::Launch* launch) {                       \
    return emulator::run(launch, [] { emulator::call(kernel<T>); });            \
  }

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;
inline float rsqrtf(float a) { return 1 / sqrtf(a); }
inline double rsqrt(double a) { return 1 / sqrt(a); }
template <class R> struct Complex;

namespace emulator {

enum { FORWARDS, BACKWARDS, SHUFFLED };
enum { READY, AT_SHUFFLE, AT_BARRIER, DONE };
enum { OK, OUT_OF_BOUNDS, DIVERGED };
constexpr long THREADS = 256, GUARD = 1 << 24, PAGE = 1 << 16, ARGUMENTS = 32;
constexpr long STACK = (1 << 16) + 320;  // a power of two would put every stack in one cache set

struct Launch {
  long blocks, threads, shared_bytes, order, guard_front, count;
  long values[ARGUMENTS], bytes[ARGUMENTS];  // bytes is -1 for a scalar or a null pointer
};

static struct Fiber { void* resume[5]; int state, turn; double offered[2]; } fibers[THREADS];
static void* scheduler[5];
static void (*body)();
static long arguments[ARGUMENTS];
static char* shared;
static sigjmp_buf on_fault;

__attribute__((noinline)) static void jump(void** to) { __builtin_longjmp(to, 1); }
__attribute__((noinline)) static void swap(void** from, void** to) {
  if (!__builtin_setjmp(from)) jump(to);
}
static void pause(int state) {
  fibers[threadIdx.x].state = state;
  swap(fibers[threadIdx.x].resume, scheduler);
}
// Offers a value to the warp, and says which slot holds the other lanes' offers. Two slots take
// turns, so that a lane that runs on to its next offer overwrites nothing that is still unread.
static int exchange(double value) {
  Fiber& fiber = fibers[threadIdx.x];
  fiber.offered[fiber.turn ^= 1] = value;
  pause(AT_SHUFFLE);
  return fiber.turn;
}
static void fiber_main() {
  for (pause(DONE);; pause(DONE)) body();
}
__attribute__((noinline)) static void enter(ucontext_t* context) {
  if (!__builtin_setjmp(scheduler)) setcontext(context);
}
static bool started;
static void start_fibers() {
  static char stacks[THREADS][STACK];
  for (threadIdx.x = 0; threadIdx.x < THREADS; ++threadIdx.x) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[threadIdx.x], 0, STACK};
    makecontext(&context, fiber_main, 0);
    enter(&context);
  }
  started = true;
}

// The k-th of n in the given order. A stride that is prime and larger than n visits all.
static long nth(long k, long n, long order) {
  return order == FORWARDS ? k : order == BACKWARDS ? n - 1 - k : (k * 1000003 + n / 2) % n;
}

static int run_block(long order) {
  const long threads = blockDim.x, warps = threads / 32;
  for (long t = 0; t < threads; ++t) fibers[t].state = READY, fibers[t].turn = 0;
  long lanes[32];
  for (long k = 0; k < 32; ++k) lanes[k] = nth(k, 32, order);
  for (;;) {
    for (long w = 0; w < warps; ++w)
      for (long first = 32 * nth(w, warps, order), shuffling = true; shuffling;) {
        long waiting = 0;
        for (long lane : lanes) {
          Fiber& fiber = fibers[threadIdx.x = first + lane];
          if (fiber.state <= AT_SHUFFLE) swap(scheduler, fiber.resume);
          waiting += fiber.state == AT_SHUFFLE;
        }
        if (waiting % 32) return DIVERGED;
        shuffling = waiting;
      }
    long waiting = 0;
    for (long t = 0; t < threads; ++t)
      if (fibers[t].state == AT_BARRIER) fibers[t].state = READY, ++waiting;
    if (waiting != threads) return waiting ? DIVERGED : OK;
  }
}

// Memory with an unmapped stretch directly before or directly after it.
struct Guarded {
  char* start;
  long size;
  char* hold(long bytes, bool front) {
    if (!start || bytes > size || size > 4 * bytes + PAGE) {
      if (start) munmap(start - GUARD, size + 2 * GUARD);
      size = (bytes / PAGE + 1) * PAGE;
      start = (char*)mmap(0, size + 2 * GUARD, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + GUARD;
      mprotect(start, size, PROT_READ | PROT_WRITE);
    }
    return front ? start : start + size - bytes;
  }
};

static int run_grid(const Launch* launch) {
  gridDim.x = launch->blocks, blockDim.x = launch->threads;
  for (long b = 0; b < launch->blocks; ++b) {
    blockIdx.x = nth(b, launch->blocks, launch->order);
    memset(shared, 0xff, launch->shared_bytes);  // NaN
    if (int fault = run_block(launch->order)) return fault;
  }
  return OK;
}

static int run(Launch* launch, void (*kernel)()) {
  static Guarded slots[ARGUMENTS + 1];
  if (!started) start_fibers();
  body = kernel;
  shared = slots[ARGUMENTS].hold(launch->shared_bytes, launch->guard_front);
  for (long k = 0; k < launch->count; ++k) {
    arguments[k] = launch->values[k];
    if (launch->bytes[k] < 0) continue;
    arguments[k] = (long)slots[k].hold(launch->bytes[k], launch->guard_front);
    memcpy((void*)arguments[k], (void*)launch->values[k], launch->bytes[k]);
    for (long j = 0; j < k; ++j)  // an array passed twice stays one array
      if (launch->values[j] == launch->values[k] && launch->bytes[j] == launch->bytes[k])
        arguments[k] = arguments[j];
  }
  struct sigaction action = {}, before;
  action.sa_handler = [](int) { siglongjmp(on_fault, 1); };
  sigaction(SIGSEGV, &action, &before);
  const int fault = sigsetjmp(on_fault, 1) ? OUT_OF_BOUNDS : run_grid(launch);
  sigaction(SIGSEGV, &before, 0);
  started = !fault;
  for (long k = 0; k < launch->count; ++k)
    if (launch->bytes[k] > 0 && memcmp((void*)launch->values[k], (void*)arguments[k], launch->bytes[k]))
      memcpy((void*)launch->values[k], (void*)arguments[k], launch->bytes[k]);
  return fault;
}

template <class A> A argument(long k) {
  A value;
  memcpy(&value, &arguments[k], sizeof(A));
  return value;
}
template <class... A, size_t... K> void call(void (*kernel)(A...), std::index_sequence<K...>) {
  kernel(argument<A>(K)...);
}
template <class... A> void call(void (*kernel)(A...)) { call(kernel, std::index_sequence_for<A...>()); }

// Two letters a parameter: '*' for a pointer or '=' for a value, then NumPy's code for the type.
template <class A, class T = std::remove_cv_t<std::remove_pointer_t<A>>>
constexpr char code = std::is_same_v<T, float> ? 'f' : std::is_same_v<T, double> ? 'd'
                    : std::is_same_v<T, Complex<float>> ? 'F' : std::is_same_v<T, Complex<double>> ? 'D'
                    : std::is_same_v<T, long long> ? 'l' : std::is_same_v<T, int> ? 'i'
                    : std::is_same_v<T, signed char> ? 'b' : '?';
template <class... A> const char* signature(void (*)(A...)) {
  static char text[2 * sizeof...(A) + 1];
  char* at = text;
  ((*at++ = std::is_pointer_v<A> ? '*' : '=', *at++ = code<A>), ...);
  return text;
}

}  // namespace emulator

inline void __syncthreads() { emulator::pause(emulator::AT_BARRIER); }

inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline long long __double_as_longlong(double a) { long long b; memcpy(&b, &a, 8); return b; }
inline double __longlong_as_double(long long a) { double b; memcpy(&b, &a, 8); return b; }

inline unsigned __ballot_sync(unsigned, bool vote) {
  const int slot = emulator::exchange(vote);
  unsigned votes = 0;
  for (int lane = 0; lane < 32; ++lane)
    votes |= unsigned(emulator::fibers[threadIdx.x / 32 * 32 + lane].offered[slot]) << lane;
  return votes;
}

inline double __shfl_down_sync(unsigned, double value, int step) {
  const int slot = emulator::exchange(value);
  return threadIdx.x % 32 + step < 32 ? emulator::fibers[threadIdx.x + step].offered[slot] : value;
}
