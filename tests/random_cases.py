"""Seeded random models and protocols, and how they compare with the C programs."""

import dataclasses

import numpy as np
from scipy import stats

import jaxactin as ja
from benchmarks import peers
from jaxactin._model import FIELDS_OF_FORMAT_2, POINTED_FIELDS
from jaxactin._settings import OF_A_PHASE
from tests.reference import against_sample

STANDARD_ERRORS = 5
"""The full validation makes about 10,000 comparisons, of which four would fail one by chance."""
POOL_FILAMENTS = 128
_RECORDS = 24


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_model(rng, most_rho=1):
    def factor(most):
        return rng.choice([0, most, *[_log_uniform(rng, 1e-3 * most, most)] * 3])

    return ja.Model(
        k_on=_log_uniform(rng, 6, 20),
        k_on_adp=_log_uniform(rng, 1, 6),
        omega_off_atp=_log_uniform(rng, 0.3, 3),
        omega_off_adp_pi=_log_uniform(rng, 0.1, 3),
        omega_off_adp=_log_uniform(rng, 1, 8),
        omega_c=_log_uniform(rng, 0.05, 1),
        rho_c=factor(most_rho),
        omega_r=_log_uniform(rng, 0.003, 0.5),
        rho_r=factor(1),
        omega_r_tip=rng.choice([0, _log_uniform(rng, 0.3, 5)]),
    )


def random_work(seed, method):
    rng = np.random.default_rng(seed)
    duration = _log_uniform(rng, 100, 500)
    if method == "fronts":
        protocol = ja.Protocol([(0, _log_uniform(rng, 2.5, 5))])
        return peers.Work(random_model(rng, 1e-3), protocol, 2 * duration, _RECORDS)
    starts = [0, *np.sort(rng.uniform(0, duration, rng.integers(1, 4)))]
    later = [0, _log_uniform(rng, 0.03, 0.5), _log_uniform(rng, 0.5, 4)]
    levels = [_log_uniform(rng, 1, 4), *rng.permutation(later)]
    adp_fraction = _log_uniform(rng, 0.01, 0.5) if seed % 5 == 4 else 0
    protocol = ja.Protocol(zip(starts, levels, strict=False), adp_fraction)
    return peers.Work(random_model(rng, rng.choice([1, 1e-2])), protocol, duration, _RECORDS)


def _random_binder(rng):
    def factor(low, high):
        return rng.choice([0, _log_uniform(rng, low, high), _log_uniform(rng, low, high)])

    return {
        "k_bind": _log_uniform(rng, 1, 30),
        "omega_unbind": factor(0.005, 3),
        "bound_on_factor": factor(0.3, 4),
        "bound_off_factor": factor(0.3, 5),
        "omega_r_tip_bound": factor(0.5, 8),
    }


def random_buffers(seed):
    """The last three bits of `seed + 1` choose rates by phase, phosphate and a binder."""
    rng, (model, protocol, duration, _) = (
        np.random.default_rng([seed, 1]),
        random_work(seed, "leap"),
    )
    has_rates, has_phosphate, has_binder = ((seed % 7 + 1) >> bit & 1 for bit in range(3))
    own = {"phosphate_kd": _log_uniform(rng, 500, 5000), **_random_binder(rng)}
    model, steps = dataclasses.replace(model, **own | {"rho_r": 1} if has_phosphate else own), []
    # Every third has its phases change at the records, and every sixth has many of them.
    starts = [start for start, _ in protocol.steps]
    if seed % 3 == 0:
        starts = duration / 6 * np.arange(6 if seed % 6 == 0 else len(starts))
    for number, start in enumerate(starts):
        others = dataclasses.asdict(random_model(rng)) | _random_binder(rng) | {"adp_fraction": 0.3}
        names = [n for n in others if n in OF_A_PHASE and "pointed" not in n and rng.random() < 0.5]
        table = {n: others[n] for n in names if has_rates and not (n == "rho_r" and has_phosphate)}
        if has_phosphate and rng.random() < 0.3 + 0.7 * (number == 1):
            table["phosphate"] = _log_uniform(rng, 300, 30_000)
        if has_binder and rng.random() < 0.3 + 0.7 * (number == 1):
            table["binder"] = _log_uniform(rng, 0.001, 0.1)
        steps.append((start, protocol.steps[number % len(protocol.steps)][1], table))
    return peers.Work(model, ja.Protocol(steps, protocol.adp_fraction), duration, _RECORDS)


def against_gillespie(program, seed, method, n_filaments, observables=None):
    return _against(
        peers.gillespie, random_work(seed, method), program, seed, method, n_filaments, observables
    )


def against_buffers(program, seed, method, n_filaments, observables=None):
    return _against(
        peers.buffers, random_buffers(seed), program, seed, method, n_filaments, observables
    )


def _against(peer, work, program, seed, method, n_filaments, observables):
    """Odd seeds keep an uneven choice of the C program's records."""
    kept = np.arange(3, _RECORDS, 4)
    if seed % 2:
        kept = np.sort(np.random.default_rng(seed).choice(_RECORDS, kept.size, replace=False))
    _, expected = peer(program, work, n_filaments, seed)
    settings = {"n_filaments": n_filaments, "method": method, "seed": seed}
    settings["observables"] = observables
    run = ja.simulate(work.model, concentration=work.protocol, times=work.times[kept], **settings)
    shares = []
    for name in run:
        both = (np.hstack([v, np.diff(v)]).T for v in (run[name].values, expected[name][:, kept]))
        shares += [against_sample(*pair, STANDARD_ERRORS) for pair in zip(*both, strict=True)]
    return f"{seed}: {method}, {run.leapt_fraction:.0%} leapt", shares


def against_mixed_batch(program, seeds, method, n_filaments):
    """One run has the filaments of several random models in turn, some of them born late."""
    rngs = [np.random.default_rng(seed) for seed in seeds]
    models = [random_model(r, 1e-3 if method == "fronts" else r.choice([1, 1e-2])) for r in rngs]
    levels = [_log_uniform(rng, 2.5 if method == "fronts" else 0.5, 5) for rng in rngs]
    times, late = np.array([150.0, 300.0, 450.0]), [seed % 2 for seed in seeds]
    columns = {name: [getattr(model, name) for model in models] for name in FIELDS_OF_FORMAT_2}
    columns |= {"concentration": levels, "birth_time": 150.0 * np.array(late)}
    run = ja.simulate(
        ja.Model(),
        times=times,
        n_filaments=n_filaments * len(seeds),
        per_filament={name: np.tile(values, n_filaments) for name, values in columns.items()},
        method=method,
    )
    shares = []
    for place, seed in enumerate(seeds):
        n_records = times.size - late[place]
        protocol = ja.Protocol([(0, levels[place])])
        work = peers.Work(models[place], protocol, 150.0 * n_records, n_records)
        _, expected = peers.gillespie(program, work, n_filaments, seed)
        for name in run:
            ours = run[name].values[place :: len(seeds), late[place] :]
            pairs = zip(ours.T, expected[name].T, strict=True)
            shares += [against_sample(*pair, STANDARD_ERRORS) for pair in pairs]
    return f"{seeds[0]} to {seeds[-1]}: {method}, {run.leapt_fraction:.0%} leapt", shares


def random_pool(seed):
    """Return a model, a pool, a duration, and the µM that a molecule of pool.c stands for.

    From seed 12 on there are pointed ends, finite seeds, dilutions and nucleation, and seeds 36 to
    41 have so few ends that they leap. From 42 on, there is phosphate or a binder.
    """
    rng, kind = np.random.default_rng(seed), seed if seed < 42 else 12 + seed % 24
    model, actin = random_model(rng), _log_uniform(rng, 1, 10)
    exchange = [np.inf, 0, _log_uniform(rng, 0.003, 0.3)][seed % 3]
    adp_fraction = rng.uniform(0, 0.6) if exchange < np.inf and kind < 36 else 0
    ends = actin / _log_uniform(rng, 300, 3000)
    if kind >= 36:
        actin = _log_uniform(rng, 5, 20)
        ends = actin / _log_uniform(rng, 4000, 8000)
    pool = ja.ClosedPool(actin, ends, POOL_FILAMENTS, adp_fraction, exchange)
    duration = _log_uniform(rng, 2, 10) / (model.k_on * ends)
    if 12 <= kind < 36 and seed % 4:
        actins = ja.Model.both_ends()
        pointed = {n: getattr(actins, n) * _log_uniform(rng, 0.5, 4) for n in POINTED_FIELDS}
        model = dataclasses.replace(model, **pointed)
    if 12 <= kind < 36 and seed % 2:
        order, atp = rng.uniform(2, 4), actin * (1 - adp_fraction)
        model = dataclasses.replace(
            model, k_nucleation=model.k_on * ends**2 / atp**order, nucleation_order=order
        )
        pool = dataclasses.replace(pool, ends=ends / 3 * (seed % 4 == 1))
    if 12 <= kind < 36:
        dilution = duration * rng.uniform(0.1, 0.5), _log_uniform(rng, 2, 200)
        dilutions = [dilution] if rng.random() < 0.6 else []
        seed_length = rng.choice([0, 20, np.inf])
        pool = dataclasses.replace(pool, dilutions=dilutions, seed_length=seed_length)
    if seed >= 42:
        pool = dataclasses.replace(
            pool, phosphate=_log_uniform(rng, 1000, 30_000) * (seed % 3 != 0)
        )
        model = dataclasses.replace(
            model, **_random_binder(rng) | {"rho_r": 1} if pool.phosphate else _random_binder(rng)
        )
        if seed % 3 != 1:
            pool = dataclasses.replace(pool, binder=30 * ends)
            model = dataclasses.replace(
                model, k_bind=_log_uniform(rng, 2, 30) / duration / pool.binder
            )
    return model, pool, duration, ends / POOL_FILAMENTS / (4 if model.k_nucleation else 1)


def against_pool(program, seed, n_samples):
    """Filaments that share a pool are not independent, so whole samples are repeated."""
    model, pool, duration, grain = random_pool(seed)
    if pool.ends:  # pool.c has a whole number of seeds.
        grain = pool.ends / round(pool.ends / grain)
    times = np.linspace(0, duration, 9)[1:]
    theirs = [
        peers.shared_pool(program, model, pool, duration, 8, i, grain) for i in range(n_samples)
    ]
    settings = {"concentration": pool, "times": times, "n_filaments": POOL_FILAMENTS}
    runs = [ja.simulate(model, seed=i, **settings) for i in range(n_samples)]
    ours = [ja.bulk(run) for run in runs]
    errors, shares = stats.t.isf(stats.norm.sf(4.5), 2 * n_samples - 2), []
    for name in set(ours[0]) - {"tip_length", "barbed_length"}:
        a = np.array([sample[name] for sample in ours])
        b = np.array([rows.ends * (1 if name == "ends" else rows[name]) for rows in theirs])
        one_protomer = ours[0].ends.values / POOL_FILAMENTS * (name != "ends")
        variance = (a.var(0, ddof=1) + b.var(0, ddof=1) + one_protomer**2) / n_samples
        allowed = errors * np.sqrt(variance) + 1e-3 * abs(b.mean(0))
        shares += [(share, 0) for share in abs(a.mean(0) - b.mean(0)) / allowed]
    features = {
        f"{pool.adp_fraction:.0%} ADP": pool.adp_fraction,
        f"exchange at {pool.exchange_rate:.2g} /s": pool.exchange_rate < np.inf,
        "both ends": model.k_on_pointed,
        "nucleation": model.k_nucleation,
        "no seeds": not pool.ends,
        f"seeds of {pool.seed_length}": pool.ends and pool.seed_length < np.inf,
        "diluted": pool.dilutions,
        "phosphate": pool.phosphate,
        "binder": pool.binder,
        f"{runs[0].leapt_fraction:.0%} leapt": runs[0].leapt_fraction,
    }
    return f"{seed}: {', '.join(text for text, has in features.items() if has)}", shares
