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

enum { WARP = 32, MOST_THREADS = 1024, LARGEST_CLUSTER = 16 };
enum { READY, AT_SHUFFLE, AT_BARRIER, AT_CLUSTER_BARRIER, FINISHED };

typedef struct {
  int number, block, team_size;
  int state, pause; /* The pause says where in the kernel the thread goes on. */
  u64 *registers;
  u64 offered, *offers; /* Its own value for a shuffle, and those of its whole warp. */
  u8 *shared_memory;    /* Of its block. */
} Thread;
typedef int Kernel(Thread *);

static u64 *arguments, *argument_sizes;
static int n_arguments;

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

/* Let the threads that wait at this kind of barrier go on, and return whether there were any. */
static int release(Thread *threads, int count, int barrier) {
  int any = 0;
  for (Thread *thread = threads; thread < threads + count; thread++) {
    if (thread->state == barrier) {
      thread->state = READY;
      any = 1;
    }
  }
  return any;
}

static void run_block_to_cluster_barrier(Kernel *kernel, Thread *team, int size, int backwards) {
  int n_warps = (size + WARP - 1) / WARP;
  do {
    for (int turn = 0; turn < n_warps; turn++) {
      int first = WARP * in_turn(turn, n_warps, backwards);
      run_warp_to_barrier(kernel, team + first, size - first < WARP ? size - first : WARP, backwards);
    }
  } while (release(team, size, AT_BARRIER));
}

/* The blocks of a cluster run at the same time, and can wait for one another. */
static void run_cluster(Kernel *kernel, Thread *threads, int n_blocks, int team_size, int backwards) {
  do {
    for (int turn = 0; turn < n_blocks; turn++) {
      Thread *team = threads + team_size * in_turn(turn, n_blocks, backwards);
      run_block_to_cluster_barrier(kernel, team, team_size, backwards);
    }
  } while (release(threads, n_blocks * team_size, AT_CLUSTER_BARRIER));
}

/* A card keeps no order among threads, so a result must be the same when they run backwards. */
void launch(Kernel *kernel, int n_registers, int n_blocks, int cluster_size, int team_size,
            u64 *addresses, u64 *sizes, int count, int backwards) {
  static Thread threads[LARGEST_CLUSTER * MOST_THREADS];
  static u64 offers[LARGEST_CLUSTER][MOST_THREADS];
  static u8 shared_memory[LARGEST_CLUSTER][1 << 18];
  int n_clusters = n_blocks / cluster_size, n_threads = cluster_size * team_size;
  u64 *registers = calloc((u64)n_registers * n_threads + 1, sizeof(u64));
  arguments = addresses;
  argument_sizes = sizes;
  n_arguments = count;
  for (int turn = 0; turn < n_clusters; turn++) {
    int first_block = cluster_size * in_turn(turn, n_clusters, backwards);
    for (int place = 0; place < n_threads; place++) {
      int block = place / team_size, number = place % team_size;
      threads[place] = (Thread){.number = number,
                                .block = first_block + block,
                                .team_size = team_size,
                                .registers = registers + place * n_registers,
                                .offers = offers[block] + number / WARP * WARP,
                                .shared_memory = shared_memory[block]};
    }
    run_cluster(kernel, threads, cluster_size, team_size, backwards);
  }
  free(registers);
}
