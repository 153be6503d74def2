/* What the translated kernels run on. Threads take turns, and each returns when it has to wait. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef float f32;
typedef double f64;

enum { WARP = 32, MOST_THREADS = 1024 };
enum { READY, AT_SHUFFLE, AT_BARRIER, FINISHED };

typedef struct {
  int number, block, team_size;
  int state, pause; /* The pause says where in the kernel the thread goes on. */
  u64 *registers;
  u64 offered, *offers; /* Its own value for a shuffle, and those of its whole warp. */
} Thread;
typedef int Kernel(Thread *);

static u64 *arguments, *argument_sizes;
static int n_arguments;
static u8 shared_memory[1 << 18];

static inline f32 as_f32(u32 bits) { f32 x; memcpy(&x, &bits, sizeof x); return x; }
static inline f64 as_f64(u64 bits) { f64 x; memcpy(&x, &bits, sizeof x); return x; }
static inline u64 bits_of_f32(f32 x) { u32 bits; memcpy(&bits, &x, sizeof x); return bits; }
static inline u64 bits_of_f64(f64 x) { u64 bits; memcpy(&bits, &x, sizeof x); return bits; }

static inline f64 clamped(f64 x, f64 lowest, f64 highest) {
  return isnan(x) ? 0 : fmin(fmax(x, lowest), highest);
}

static inline f32 rounded_down(f64 x) {
  f32 nearest = x;
  return nearest > x ? nextafterf(nearest, -INFINITY) : nearest;
}

/* Each four bits of the selector pick one of eight bytes, or that byte's sign. */
static u32 permuted(u32 low, u32 high, u32 selector) {
  u64 bytes = (u64)high << 32 | low;
  u32 result = 0;
  for (int place = 0; place < 4; place++) {
    u32 choice = selector >> 4 * place;
    u8 byte = bytes >> 8 * (choice & 7);
    if (choice & 8) byte = byte & 128 ? 255 : 0;
    result |= (u32)byte << 8 * place;
  }
  return result;
}

/* A card would fault on an access that is misaligned, and might on one outside the arguments. */
static __attribute__((noinline)) void *checked(u64 address, u64 size) {
  static int latest;
  for (int tried = 0; tried < n_arguments && address % size == 0; tried++) {
    if (latest >= n_arguments) latest = 0;
    u64 start = arguments[latest];
    if (address >= start && address + size <= start + argument_sizes[latest]) return (void *)address;
    latest++;
  }
  fprintf(stderr, "A kernel's access to memory is misaligned, or outside its arguments.\n");
  abort();
}

static int in_turn(int turn, int count, int backwards) { return backwards ? count - 1 - turn : turn; }

static void run_warp_to_barrier(Kernel *kernel, Thread *warp, int size, int backwards) {
  for (int is_shuffling = 1; is_shuffling;) {
    is_shuffling = 0;
    for (int turn = 0; turn < size; turn++) {
      Thread *thread = warp + in_turn(turn, size, backwards);
      if (thread->state < AT_BARRIER) thread->state = kernel(thread);
      is_shuffling |= thread->state == AT_SHUFFLE;
    }
    for (int lane = 0; is_shuffling && lane < size; lane++) warp->offers[lane] = warp[lane].offered;
  }
}

static void run_block(Kernel *kernel, Thread *team, int size, int backwards) {
  int n_warps = (size + WARP - 1) / WARP;
  for (int is_waiting = 1; is_waiting;) {
    for (int turn = 0; turn < n_warps; turn++) {
      int first = WARP * in_turn(turn, n_warps, backwards);
      run_warp_to_barrier(kernel, team + first, size - first < WARP ? size - first : WARP, backwards);
    }
    is_waiting = 0;
    for (Thread *thread = team; thread < team + size; thread++) {
      if (thread->state == AT_BARRIER) {
        thread->state = READY;
        is_waiting = 1;
      }
    }
  }
}

/* A card keeps no order among threads, so a result must be the same when they run backwards. */
void launch(Kernel *kernel, int n_registers, int n_blocks, int team_size, u64 *addresses,
            u64 *sizes, int count, int backwards) {
  static Thread team[MOST_THREADS];
  static u64 offers[MOST_THREADS];
  u64 *registers = calloc((u64)n_registers * team_size + 1, sizeof(u64));
  arguments = addresses;
  argument_sizes = sizes;
  n_arguments = count;
  for (int turn = 0; turn < n_blocks; turn++) {
    for (int number = 0; number < team_size; number++) {
      team[number] = (Thread){.number = number,
                              .block = in_turn(turn, n_blocks, backwards),
                              .team_size = team_size,
                              .registers = registers + number * n_registers,
                              .offers = offers + number / WARP * WARP};
    }
    run_block(kernel, team, team_size, backwards);
  }
  free(registers);
}
