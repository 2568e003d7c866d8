// Scheduler.
#pragma once

namespace cuda_on_cpu {

using Word = unsigned long long;
using ResumePoint = void* [5];
constexpr Word poison = ~0ull;  // NaN or -1, so that an undefined value shows in results.
constexpr unsigned stack_bytes = 128 << 10, shared_capacity = 64 << 10;

struct Launch { uint3 grid, block; unsigned shared_bytes; void** arguments; };
struct Fiber { ResumePoint resume_point; char* stack; bool started; };
enum class State { ready, at_block_barrier, at_warp_barrier, finished };
struct Thread {
  uint3 index;
  State state;
  Fiber* fiber;
  unsigned mask, reply;     // The lanes it waits for, and what the barrier tells it.
  Word offered, published;  // Two copies: it may offer again before its peers have read.
};

inline Fiber fibers[1024], *current_fiber;
inline Thread threads[1024];
inline unsigned thread_count, next_thread, current_thread, waiting_count;
inline ResumePoint scheduler;
inline void (*run_kernel)(void**);
inline void** kernel_arguments;
inline const char* failure;

// What `extern __shared__ T name[]` is rewritten to point at.
inline struct {
  alignas(16) unsigned char bytes[shared_capacity];
  template <class T> operator T*() { return reinterpret_cast<T*>(bytes); }
} dynamic_shared;

// ucontext only starts a fiber: swapcontext would make a system call at every switch.
[[gnu::noipa, gnu::no_sanitize_address]] inline void jump(ResumePoint to) {
  __builtin_longjmp(to, 1);
}
[[gnu::noipa, gnu::no_sanitize_address]] inline void yield() {
  if (!__builtin_setjmp(current_fiber->resume_point)) jump(scheduler);
}

inline void fail(const char* message) {
  failure = message;
  yield();
}

inline Thread& enter(unsigned number) {
  current_thread = number;
  threadIdx = threads[number].index;
  return threads[number];
}

inline void run_unstarted_threads() {
  for (;; yield()) {
    while (next_thread < thread_count) {
      Thread& thread = enter(next_thread++);
      run_kernel(kernel_arguments);
      thread.state = State::finished;
    }
  }
}

[[gnu::noipa, gnu::no_sanitize_address]] inline void resume(Fiber& fiber) {
  current_fiber = &fiber;
  if (__builtin_setjmp(scheduler)) return;
  if (fiber.started) jump(fiber.resume_point);
  fiber.started = true;
  if (!fiber.stack) fiber.stack = static_cast<char*>(malloc(stack_bytes));
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fiber.stack;
  context.uc_stack.ss_size = stack_bytes;
  context.uc_link = nullptr;
  makecontext(&context, run_unstarted_threads, 0);
  setcontext(&context);
}

inline unsigned wait_at(State barrier, unsigned mask, Word offered) {
  Thread& thread = threads[current_thread];
  thread = {thread.index, barrier, current_fiber, mask, 0, offered, thread.published};
  ++waiting_count;
  yield();
  --waiting_count;
  return thread.reply;
}

// Releases the lanes that `number` waits for if all have arrived; replies with their mask.
inline bool release_warp(unsigned number) {
  const unsigned first = number / 32 * 32, mask = threads[number].mask;
  unsigned arrived = 0;
  for (unsigned lane = 0; lane < 32 && first + lane < thread_count; ++lane) {
    const Thread& peer = threads[first + lane];
    if (!(mask >> lane & 1) || peer.state == State::finished) continue;
    if (peer.state != State::at_warp_barrier || peer.mask != mask) return false;
    arrived |= 1u << lane;
  }
  for (unsigned lanes = arrived; lanes; lanes &= lanes - 1) {
    Thread& peer = threads[first + __builtin_ctz(lanes)];
    peer.state = State::ready;
    peer.reply = arrived;
    peer.published = peer.offered;
  }
  return true;
}

// As on the hardware, finished threads count as having arrived. False means deadlock.
inline bool release_barriers() {
  unsigned in_warp_barriers = 0, released = 0, votes = 0;
  for (unsigned number = 0; number < thread_count; ++number) {
    const Thread& thread = threads[number];
    if (thread.state == State::at_block_barrier) votes += thread.offered;
    if (thread.state != State::at_warp_barrier) continue;
    ++in_warp_barriers;
    released += release_warp(number);
  }
  if (in_warp_barriers) return released;
  for (Thread* thread = threads; thread < threads + thread_count; ++thread) {
    if (thread->state == State::finished) continue;
    thread->state = State::ready;
    thread->reply = votes;
  }
  return true;
}

inline void run_block() {
  next_thread = waiting_count = 0;
  for (Fiber* fiber = fibers; next_thread < thread_count && !failure;) resume(*fiber++);
  while (waiting_count && !failure) {
    if (!release_barriers()) failure = "deadlock: a lane named in a warp mask never arrives";
    for (unsigned number = 0; number < thread_count && !failure; ++number)
      if (threads[number].state == State::ready) resume(*enter(number).fiber);
  }
}

inline const char* run_grid(const Launch& launch) {
  gridDim = launch.grid;
  blockDim = launch.block;
  kernel_arguments = launch.arguments;
  failure = nullptr;
  thread_count = 0;
  for (unsigned z = 0; z < blockDim.z; ++z)
    for (unsigned y = 0; y < blockDim.y; ++y)
      for (unsigned x = 0; x < blockDim.x; ++x) threads[thread_count++].index = {x, y, z};
  unsigned char* shared = dynamic_shared.bytes;
  __builtin_memset(shared, 0xff, shared_capacity);
  for (blockIdx.z = 0; blockIdx.z < gridDim.z; ++blockIdx.z)
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
      for (blockIdx.x = 0; blockIdx.x < gridDim.x && !failure; ++blockIdx.x) {
        run_block();
        __builtin_memset(shared, 0xff, launch.shared_bytes);
      }
  // Only the requested part was wiped, so any byte unlike its neighbour is an overrun.
  if (shared[0] != 0xff || __builtin_memcmp(shared, shared + 1, shared_capacity - 1))
    failure = "wrote past the dynamic shared memory requested with shared_mem=";
  if (failure)  // The fibers were abandoned in mid-kernel.
    for (Fiber& fiber : fibers) fiber.started = false;
  return failure;
}

template <class... Parameters, size_t... position>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<position...>) {
  kernel(*static_cast<Parameters*>(arguments[position])...);
}
template <class... Parameters> void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

// Takes one pointer per kernel argument. Returns null, or what went wrong.
template <auto kernel> const char* launch(const Launch* configuration) {
  run_kernel = [](void** arguments) { call(kernel, arguments); };
  return run_grid(*configuration);
}

template <class To, class From> To reinterpret(From from) {
  static_assert(sizeof(To) <= 8 && sizeof(From) <= 8);
  To to{};
  __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}

inline int lane() { return current_thread % 32; }
inline Word published_by(int source) { return threads[current_thread - lane() + source].published; }

inline unsigned meet_warp(unsigned mask, Word offered) {
  if (!(mask >> lane() & 1)) fail("a lane is missing from the warp mask that it passed");
  return wait_at(State::at_warp_barrier, mask, offered);
}

template <class T> T shuffle(unsigned mask, T value, int source) {
  const unsigned arrived = meet_warp(mask, reinterpret<Word>(value));
  return reinterpret<T>(arrived >> source & 1 ? published_by(source) : poison);
}

}  // namespace cuda_on_cpu
