"""The accuracy and the cost of `as_function`: `python -m benchmarks.derivatives [PART ...]`.

Exits non-zero if a slope is over 1% and over four standard errors from its reference.
"""

import dataclasses
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fitting
import jaxactin as ja
from benchmarks import peers
from benchmarks.jobs import timed
from benchmarks.processor import processor

KEYS = 8
WITHOUT_LOSS = ja.Model.two_state(k_on=10.2, omega_off_atp=0, omega_off_cleaved=0)
"""The master equations are exact for this model."""
WASHOUT = ja.Protocol([(0, 1.5), (300, 0)])
NUCLEATING = ja.Model.both_ends(k_nucleation=2e-8, nucleation_order=3.2)


class Slope(NamedTuple):
    case: str
    ours: float
    error: float
    """The standard error of one key's slope."""
    reference: float
    reference_error: float = 0.0
    keys: int = KEYS

    @property
    def agrees(self) -> bool:
        error = np.hypot(self.error / np.sqrt(self.keys), self.reference_error)
        return bool(abs(self.ours - self.reference) <= max(0.01 * abs(self.reference), 4 * error))


def slopes_of(quantity: Callable[[Any, Any], Any], rates: dict[str, float], keys: int) -> Any:
    """Return the mean and the SD of each rate's slopes over the keys."""
    of_keys = jax.vmap(jax.jacfwd(quantity), (None, 0))(
        rates, jax.random.split(jax.random.key(0), keys)
    )
    return {n: (np.mean(v, axis=0), np.std(v, axis=0, ddof=1)) for n, v in of_keys.items()}


def against_theory(rho_c: float, n_filaments: int = 2048, keys: int = KEYS) -> Iterator[Slope]:
    """The filaments are settled, and the slopes are by the logarithms."""
    rates, names = {"rho_c": rho_c, "omega_c": 0.3, "k_on": 10.2}, ("cap_length", "n_islands")
    means = ja.as_function(WITHOUT_LOSS, list(rates), n_filaments=n_filaments)

    def simulated(rates: Any, key: Any) -> Any:
        return jnp.stack([values[0] for values in map(means(rates, key).get, names)])

    def exact(rates: Any) -> Any:
        steady = ja.theory.steady_means(rates["rho_c"], rates["omega_c"], rates["k_on"])
        return jnp.stack([getattr(steady, name) for name in names])

    with jax.enable_x64(True):
        references = jax.jacfwd(exact)(rates)
    for rate, (mean, spread) in slopes_of(simulated, rates, keys).items():
        for row, name in enumerate(names):
            ours, error, reference = (
                rates[rate] * float(v[row]) for v in (mean, spread, references[rate])
            )
            yield Slope(
                f"`{name}` by ln `{rate}`, ρ_c = {rho_c:g}", ours, error, reference, keys=keys
            )


def _difference(
    sample: Callable[[float, int], Any], value: float, step: float
) -> tuple[float, float]:
    """Return a slope of second order and its standard error, from independent samples."""
    side = 1 if value < step else -1 if value == 1 else 0
    offsets, weights = ((0, side, 2 * side), (-1.5, 2, -0.5)) if side else ((1, -1), (0.5, -0.5))
    samples = [
        np.asarray(sample(value + offset * step, seed)) for seed, offset in enumerate(offsets)
    ]
    factors = np.array(weights) * (side or 1) / step
    variances = [values.var(ddof=1) / values.size for values in samples]
    return factors @ [values.mean() for values in samples], np.sqrt(factors**2 @ variances)


def against_gillespie(program: Path, n_in_c: int = 10_000, keys: int = KEYS) -> Iterator[Slope]:
    critical = ja.Protocol([(0, 0.06)])
    cases = [
        ("after a washout", WASHOUT, 600, "omega_r", 0.003, 3e-4),
        ("after a washout", WASHOUT, 600, "omega_r_tip", 0.0, 0.05),
        ("after a washout", WASHOUT, 600, "rho_c", 1.0, 0.15),
        ("after a washout", WASHOUT, 600, "rho_r", 1.0, 0.1),
        ("at the critical concentration", critical, 1000, "k_on", 11.6, 0.23),
        ("at the critical concentration", critical, 1000, "omega_off_adp_pi", 0.2, 0.01),
        ("without attachment", ja.Protocol([(0, 1)]), 100, "k_on", 0.0, 0.02),
    ]
    for case, protocol, duration, name, value, step in cases:

        def in_c(rate: float, seed: int, case: Any = (name, protocol, duration)) -> Any:
            work = peers.Work(ja.Model(**{case[0]: rate}), *case[1:])
            return peers.gillespie(program, work, n_in_c, seed)[1]["length"]

        means = ja.as_function(
            ja.Model(), [name], concentration=protocol, times=duration, n_filaments=2048
        )
        ours = slopes_of(lambda r, k, means=means: means(r, k)["length"][0], {name: value}, keys)  # type: ignore[misc]
        reference = _difference(in_c, value, step)
        yield Slope(
            f"`length` {case}, by `{name}` = {value:g}",
            ours[name][0],
            ours[name][1],
            *reference,
            keys,
        )


def against_pool(program: Path, n_pools: int = 24, keys: int = 8) -> Iterator[Slope]:
    pool = ja.ClosedPool(4, 0, n_pilot=512)
    rates = {
        name: getattr(NUCLEATING, name) for name in ("k_nucleation", "nucleation_order", "k_on")
    }
    means = ja.as_function(NUCLEATING, list(rates), concentration=pool, times=400, n_filaments=512)

    def polymer(rates: Any, key: Any) -> Any:
        found = means(rates, key)
        return (found["length"] * found["ends"])[0]

    for name, ours in slopes_of(polymer, rates, keys).items():

        def in_c(rate: float, seed: int, name: str = name) -> list[float]:
            model = dataclasses.replace(NUCLEATING, **{name: rate})
            seeds = range(seed * n_pools, (seed + 1) * n_pools)
            runs = (peers.shared_pool(program, model, pool, 400, 1, s, 2e-6) for s in seeds)
            return [float((run.length * run.ends).iloc[-1]) for run in runs]

        reference = _difference(in_c, rates[name], rates[name] * (0.03 if "order" in name else 0.1))
        yield Slope(f"Polymer of an unseeded pool, by `{name}`", ours[0], ours[1], *reference, keys)


def slopes(folder: Path) -> bool:
    found = [
        slope for rho_c in (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0) for slope in against_theory(rho_c)
    ]
    found += against_gillespie(peers.compiled("gillespie", folder))
    found += against_pool(peers.compiled("pool", folder))
    print("| Slope | Ours | SD of one key | Reference | Agrees |\n|---|---|---|---|---|")
    for slope in found:
        numbers = f"{slope.ours:.4g} | {slope.error:.2g} | {slope.reference:.4g}"
        print(f"| {slope.case} | {numbers} ± {slope.reference_error:.2g} | {slope.agrees} |")
    return all(slope.agrees for slope in found)


def _best_times(*actions: Callable[[], Any]) -> Any:
    turns = [[timed(lambda a=a: jax.block_until_ready(a())) for a in actions] for _ in range(5)]  # type: ignore[misc]
    return np.min(turns, axis=0)


def costs(_: Path) -> bool:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    points = {"rho_c": 10 ** rng.uniform(-5, 0, 1000), "omega_c": rng.uniform(0.05, 2, 1000)}
    run: Any = {"times": 300, "n_filaments": 32}
    mapped = jax.vmap(ja.as_function(ja.Model(), list(points), **run), (0, None))
    ours, sweep = _best_times(
        lambda: mapped(points, key), lambda: ja.sweep(ja.Model(), points, paired=True, **run)
    )
    print(f"A vmap over 1,000 points: {ours:.2f} s, or {ours / sweep:.2f} of the paired sweep")
    model, run = ja.Model(rho_c=1e-3), {"times": [100, 600], "n_filaments": 2048}
    for count in (1, 2, 4):
        rates = {n: getattr(model, n) for n in ("rho_c", "omega_c", "k_on", "omega_r")[:count]}
        means = ja.as_function(model, list(rates), **run)
        both = jax.jit(jax.value_and_grad(lambda r, f=means: f(r, key)["cap_length"][1]))
        ours, one = _best_times(
            lambda f=both, r=rates: f(r),  # type: ignore[misc]
            lambda: ja.simulate(model, **run),
        )
        print(f"A value and its gradient in {count} rates: {ours / one:.1f} runs of {one:.2f} s")
    return True


def young_tables(n_tables: int, n_filaments: int = 100) -> tuple[dict[str, Any], Any]:
    """Return true rates, and filaments that have grown for 400 s."""
    rng = np.random.default_rng(0)
    truth = {
        "rho_c": 10 ** rng.uniform(-4.5, -2.5, n_tables),
        "omega_c": 0.3 * 3 ** rng.uniform(-1, 1, n_tables),
    }
    tables = ja.sweep(ja.Model(), truth, paired=True, times=400, n_filaments=n_filaments, seed=1)
    return truth, tables[["length", "cap_length", "n_islands"]]


def minimized(tables: Any, steps: int = 120) -> Any:
    """Match the logarithms of each table's means, from the same start."""
    means = ja.as_function(
        ja.Model(), ["rho_c", "omega_c"], times=400, n_filaments=16, observables=list(tables)
    )

    def logarithms(of: Any) -> Any:
        """A young filament is nearly all cap, so what is cleaved says more than the cap does."""
        cleaved = of["length"] - of["cap_length"]
        return jnp.log(jnp.stack([of["cap_length"], of["n_islands"], cleaved], axis=-1))

    def loss(rates: Any, key: Any, measured: Any) -> Any:
        return jnp.sum((logarithms(means(rates, key)) - measured) ** 2)

    measured = logarithms({name: mean.values for name, mean in tables.mean("filament").items()})
    start: Any = {"rho_c": np.full(tables.sizes["point"], 0.01), "omega_c": 1.0}
    return fitting.minimize(loss, start, data=measured, steps=steps).isel(step=-1)


def tables(_: Path) -> bool:
    (truth, simulated), n_fitted = young_tables(200), 20
    minimized(simulated, steps=1)  # This compiles.
    results: list[Any] = []
    seconds = timed(lambda: results.append(minimized(simulated)))
    fitting.fit(simulated.isel(point=0))
    each = [simulated.isel(point=point) for point in range(n_fitted)]
    fits: list[Any] = []
    in_loop = timed(lambda: fits.extend(map(fitting.fit, each))) / n_fitted
    print(f"minimize: {seconds:.0f} s for 200. fit: {in_loop:.2f} s each, for {n_fitted}")
    for name, true in truth.items():
        errors = abs(np.log(results[0][name].values / true))
        of_fits = abs(np.log([getattr(fit, name).estimate for fit in fits] / true[:n_fitted]))
        print(
            f"{name}: median error {np.median(errors):.1%}, worst {errors.max():.1%}. "
            f"By fit: median {np.median(of_fits):.1%}"
        )
    return True


def main() -> int:
    print(processor())
    parts = {part.__name__: part for part in (slopes, costs, tables)}
    with tempfile.TemporaryDirectory() as folder:
        passed = [parts[name](Path(folder)) for name in sys.argv[1:] or parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
