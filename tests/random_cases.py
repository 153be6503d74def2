"""Seeded random models and protocols, and how they compare with the C programs."""

import numpy as np
from scipy import stats

import jaxactin as ja
from benchmarks import peers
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


def against_gillespie(program, seed, method, n_filaments):
    """Odd seeds keep an uneven choice of the C program's records."""
    work, kept = random_work(seed, method), np.arange(3, _RECORDS, 4)
    if seed % 2:
        kept = np.sort(np.random.default_rng(seed).choice(_RECORDS, kept.size, replace=False))
    _, expected = peers.gillespie(program, work, n_filaments, seed)
    settings = {"n_filaments": n_filaments, "method": method, "seed": seed}
    run = ja.simulate(work.model, concentration=work.protocol, times=work.times[kept], **settings)
    shares = []
    for name in run:
        both = (np.hstack([v, np.diff(v)]).T for v in (run[name].values, expected[name][:, kept]))
        shares += [against_sample(*pair, STANDARD_ERRORS) for pair in zip(*both, strict=True)]
    return f"{seed}: {method}, {run.leapt_fraction:.0%} leapt", shares


def against_pool(program, seed, n_samples):
    """Filaments that share a pool are not independent, so whole samples are repeated."""
    rng = np.random.default_rng(seed)
    model, actin = random_model(rng), _log_uniform(rng, 1, 10)
    exchange = [np.inf, 0, _log_uniform(rng, 0.003, 0.3)][seed % 3]
    adp_fraction = rng.uniform(0, 0.6) if exchange < np.inf else 0
    ends = actin / _log_uniform(rng, 300, 3000)
    pool = ja.ClosedPool(actin, ends, POOL_FILAMENTS, adp_fraction, exchange)
    duration = _log_uniform(rng, 2, 10) / (model.k_on * ends)
    times = np.linspace(0, duration, 9)[1:]
    theirs = [peers.shared_pool(program, model, pool, duration, 8, i) for i in range(n_samples)]
    settings = {"concentration": pool, "times": times, "n_filaments": POOL_FILAMENTS}
    ours = [ja.simulate(model, seed=i, **settings).mean("filament") for i in range(n_samples)]
    errors, shares = stats.t.isf(stats.norm.sf(4.5), 2 * n_samples - 2), []
    for name in ("length", "cap_length", "n_islands", "n_adp_pi", "n_cleaved", "n_released"):
        a, b = (np.array([sample[name] for sample in side]) for side in (ours, theirs))
        variance = (a.var(0, ddof=1) + b.var(0, ddof=1) + POOL_FILAMENTS**-2) / n_samples
        allowed = errors * np.sqrt(variance) + 1e-3 * abs(b.mean(0))
        shares += [(share, 0) for share in abs(a.mean(0) - b.mean(0)) / allowed]
    return f"{seed}: {adp_fraction:.0%} ADP, exchange at {exchange:.2g} /s", shares
