/* Direct-method Gillespie simulation of a barbed end in a sequence of buffers, which may hold
 * phosphate or a protein that binds the end.
 *
 *   cc -O3 -march=native -o buffers buffers.c -lm
 *   ./buffers filaments=1000 omega_r_tip=1.8 1.5:300 phosphate=25000 0:600
 *
 * The arguments are those of gillespie.c, but NAME=VALUE holds from the next phase on. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { ATP, ADP_PI, ADP };
/* A protomer's group is twice its state, plus one if its older neighbour slows it down. */
enum { GROUPS = 6, MOST_SITES = 1 << 24, MOST_PHASES = 256 };
enum {
  K_ON, K_ON_ADP, OFF_ATP, OFF_ADP_PI, OFF_ADP, OMEGA_C, RHO_C, OMEGA_R, RHO_R, TIP, KD, K_BIND,
  UNBIND, ON_FACTOR, OFF_FACTOR, TIP_BOUND, PHOSPHATE, BINDER, FILAMENTS, SEED, RECORDS, NAMED,
  ATP_MONOMERS = NAMED, ADP_MONOMERS, STOP, VALUES
};
static const char *const names[NAMED] = {
    "k_on", "k_on_adp", "omega_off_atp", "omega_off_adp_pi", "omega_off_adp", "omega_c", "rho_c",
    "omega_r", "rho_r", "omega_r_tip", "phosphate_kd", "k_bind", "omega_unbind", "bound_on_factor",
    "bound_off_factor", "omega_r_tip_bound", "phosphate", "binder", "filaments", "seed", "records"};
static double latest[VALUES] = {11.6, 2.9, 1.4, 0.2, 5.4, 0.3, 1, 0.003, 1, 0, 1500,
                                [FILAMENTS] = 1000, [RECORDS] = 1};
static double phases[MOST_PHASES][VALUES];

/* Site 0 stands for the end of the seed, however much of that has been lost. */
static int8_t state[MOST_SITES] = {ADP}, group[MOST_SITES];
static int place[MOST_SITES], members[GROUPS][MOST_SITES], size[GROUPS], top, lost, is_bound;
static long events, cleaved, (*rows)[8], n_rows;
static uint64_t rng[2];

static void fail(const char *message, const char *detail) {
  fprintf(stderr, "buffers: %s%s\n", message, detail);
  exit(2);
}

static inline double uniform(void) { /* xoroshiro128+, on the open interval (0, 1) */
  uint64_t a = rng[0], b = rng[1] ^ a, bits = a + rng[1];
  rng[0] = (a << 24 | a >> 40) ^ b ^ (b << 16);
  rng[1] = b << 37 | b >> 27;
  return ((int64_t)(bits >> 12) + 0.5) * 0x1p-52;
}

static inline void enlist(int site) {
  int older = state[site - 1], is_slow = state[site] == ATP ? older == ATP : older != ADP;
  int g = group[site] = 2 * state[site] + is_slow;
  members[g][place[site] = size[g]++] = site;
}

static inline void delist(int site) {
  int *list = members[group[site]], moved = list[--size[group[site]]];
  list[place[moved] = place[site]] = moved;
}

static inline void react(int site) {
  cleaved += state[site] == ATP;
  delist(site);
  state[site] = state[site] == ADP_PI ? ADP : ADP_PI;
  enlist(site);
  if (site < top) delist(site + 1), enlist(site + 1);
}

static void record(void) {
  int under_tip = top;
  while (state[under_tip] == ATP) under_tip--;
  const long row[] = {top - lost,        size[0] + size[1], top - under_tip, size[0],
                      size[2] + size[3], cleaved,           state[top],      is_bound};
  memcpy(rows[n_rows++], row, sizeof row);
}

static void pass_through(const double *v, double now, double gap) {
  const double back = v[PHOSPHATE] / v[KD], slow = v[OMEGA_R] * v[RHO_R];
  const double each[GROUPS] = {v[OMEGA_C], v[OMEGA_C] * v[RHO_C], v[OMEGA_R], slow,
                               v[OMEGA_R] * back, slow * back};
  const double at_tip[] = {0, 1, back};
  for (;; events++) {
    const double grip = is_bound ? v[ON_FACTOR] : 1, atp = grip * v[K_ON] * v[ATP_MONOMERS];
    const double on = atp + grip * v[K_ON_ADP] * v[ADP_MONOMERS];
    const double off = on + v[OFF_ATP + state[top]] * (is_bound ? v[OFF_FACTOR] : 1);
    const double extra = off + (top ? v[is_bound ? TIP_BOUND : TIP] * at_tip[state[top]] : 0);
    const double end = extra + (is_bound ? v[UNBIND] : v[K_BIND] * v[BINDER]);
    double total = end;
    for (int g = 0; g < GROUPS; g++) total += each[g] * size[g];
    now = total ? now - log(uniform()) / total : INFINITY;
    while (n_rows + 1 < latest[RECORDS] && gap * (n_rows + 1) <= fmin(now, v[STOP])) record();
    if (now > v[STOP]) return;

    double pick = total * uniform();
    if (pick < on) {
      if (++top == MOST_SITES) fail("the filament is too long", "");
      state[top] = pick < atp ? ATP : ADP;
      enlist(top);
    } else if (pick < off) {
      if (top) delist(top--);
      else lost++;
    } else if (pick < extra) {
      react(top);
    } else if (pick < end) {
      is_bound ^= 1;
    } else {
      pick -= end;
      for (int g = 0; g < GROUPS && pick >= 0; pick -= each[g] * size[g], g++)
        if (pick < each[g] * size[g]) {
          react(members[g][(int)fmin(pick / each[g], size[g] - 1)]);
          break;
        }
    }
  }
}

int main(int argc, char **argv) {
  int n_phases = 0;
  for (int a = 1; a < argc; a++) {
    const size_t length = strcspn(argv[a], "=");
    double seconds;
    if (argv[a][length]) {
      int n = 0;
      while (n < NAMED && (strlen(names[n]) != length || strncmp(names[n], argv[a], length))) n++;
      if (n == NAMED) fail("unknown setting ", argv[a]);
      latest[n] = atof(argv[a] + length + 1);
      continue;
    }
    double *atp = latest + ATP_MONOMERS, *adp = latest + ADP_MONOMERS;
    if (sscanf(argv[a], "%lf+%lf:%lf", atp, adp, &seconds) != 3) {
      if (sscanf(argv[a], "%lf:%lf", atp, &seconds) != 2) fail("this is no phase: ", argv[a]);
      *adp = 0;
    }
    if (n_phases == MOST_PHASES) fail("too many phases", "");
    latest[STOP] += seconds;
    memcpy(phases[n_phases++], latest, sizeof latest);
  }
  if (latest[RECORDS] < 1 || !(rows = calloc(latest[RECORDS], sizeof *rows))) fail("bad ", "records");
  rng[0] = 0x9E3779B97F4A7C15ull * ((uint64_t)latest[SEED] + 1), rng[1] = 0xD1B54A32D192ED03ull;
  for (int i = 0; i < 32; i++) uniform();

  puts("length,cap_length,tip_length,n_islands,n_adp_pi,n_cleaved,tip_state,bound");
  clock_t spent = 0;
  for (int f = 0; f < latest[FILAMENTS]; f++) {
    const clock_t started = clock();
    memset(size, 0, sizeof size);
    top = lost = is_bound = cleaved = n_rows = 0;
    for (int p = 0; p < n_phases; p++)
      pass_through(phases[p], p ? phases[p - 1][STOP] : 0, latest[STOP] / latest[RECORDS]);
    record();
    spent += clock() - started;
    for (int r = 0; r < n_rows; r++)
      for (int c = 0; c < 8; c++) printf("%ld%c", rows[r][c], c < 7 ? ',' : '\n');
  }
  fprintf(stderr, "%ld events in %.4f CPU seconds\n", events, (double)spent / CLOCKS_PER_SEC);
}
