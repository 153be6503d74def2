"""Each method on the user's own devices, against results that are known exactly."""

import dataclasses
import itertools
import math
import platform
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from jaxactin import theory
from jaxactin._io.progress import reporting
from jaxactin._io.storage import version_attributes
from jaxactin._machine.devices import DeviceChoice, chosen_workers, host
from jaxactin._model import Model
from jaxactin._protocol import ClosedPool, Protocol
from jaxactin._run.simulate import simulate

_STANDARD_ERRORS = 4.5
_SLACK = 1e-3
"""The relative error that the approximate methods are allowed."""
_CPU_FILAMENTS, _GPU_FILAMENTS = 8192, 65536
_NARROW = (128, 640)
"""A GPU's compiler makes other code for each width of batch, and small runs have narrow ones."""
_ROUNDED_APART = 0.005
"""The share of the records in which a device may differ from the CPU, since it rounds otherwise."""
_OF_CAPS = ["length", "cap_length", "tip_length", "n_islands"]

_Samples = Iterator[tuple[str, Any, float]]
"""A quantity's name, its value in each filament, and its exact mean."""


class _Case(NamedTuple):
    name: str
    method: str
    model: Model
    concentration: Any
    times: tuple[float, ...]
    samples: Callable[["_Case", xr.Dataset], _Samples]
    form: str = "even times"
    n_filaments: int | None = None
    """For a narrow batch, whose filaments are also compared one by one with those of the CPU."""


def _growth(case: _Case, run: xr.Dataset) -> _Samples:
    """With equal off-rates, length is a difference of two Poisson counts."""
    exact = theory.time_course(case.model, case.concentration, times=case.times)
    events = case.model.k_on * case.concentration + case.model.omega_off_atp
    for i, moment in enumerate(case.times):
        for name in filter(run.__contains__, _OF_CAPS):
            yield f"{name} at {moment:g} s", run[name][:, i], float(exact[name][i])
        squares = (run.length[:, i] - float(exact.length[i])) ** 2
        yield f"variance of length at {moment:g} s", squares, events * moment


def _release(case: _Case, run: xr.Dataset) -> _Samples:
    """Random reactions without detachment are two steps of first order."""
    on, cleave, release = (
        case.model.k_on * case.concentration,
        case.model.omega_c,
        case.model.omega_r,
    )
    for i, moment in enumerate(case.times):
        atp, spent = (-math.expm1(-rate * moment) / rate for rate in (cleave, release))
        yield f"cap_length at {moment:g} s", run.cap_length[:, i], on * atp
        adp_pi = on * cleave / (cleave - release) * (spent - atp)
        yield f"n_adp_pi at {moment:g} s", run.n_adp_pi[:, i], adp_pi


def _short_cap(case: _Case, run: xr.Dataset) -> _Samples:
    """Below its threshold a vectorial cap is geometric, and the tip is often cleaved."""
    ratio = case.model.k_on * case.concentration / (case.model.omega_off_atp + case.model.omega_c)
    yield "cap_length", run.cap_length[:, -1], ratio / (1 - ratio)
    yield "share of ATP tips", run.tip_state[:, -1] == 0, ratio


def _washout(case: _Case, run: xr.Dataset) -> _Samples:
    """With equal off-rates, length is again a difference of two Poisson counts."""
    (_, level), (washed_out, _) = case.concentration.steps
    for i, moment in enumerate(case.times):
        gained = case.model.k_on * level * min(moment, washed_out)
        lost = case.model.omega_off_atp * moment
        yield f"length at {moment:g} s", run.length[:, i], gained - lost
        squares = (run.length[:, i] - (gained - lost)) ** 2
        yield f"variance of length at {moment:g} s", squares, gained + lost


def _pool(case: _Case, run: xr.Dataset) -> _Samples:
    """With equal off-rates, a pool falls exponentially to the critical concentration.

    Any nucleation must be too slow to matter, and only the seeds are compared.
    """
    pool, k_on = case.concentration, case.model.k_on
    lengths = run.length[run.birth_time == 0] if case.model.k_nucleation else run.length
    usable = pool.total_actin - case.model.omega_off_atp / k_on
    for i, moment in enumerate(case.times):
        used = -usable * math.expm1(-k_on * pool.ends * moment)
        yield f"length at {moment:g} s", lengths[:, i], used / pool.ends


def _slower_cleavage(case: _Case, run: xr.Dataset) -> _Samples:
    """Random cleavage without detachment: the cap decays at the wash's own rate."""
    (_, level), (washed_out, _) = case.concentration.steps
    ((_, in_wash),), model = case.concentration.changes, case.model
    grown = -model.k_on * level * math.expm1(-model.omega_c * washed_out) / model.omega_c
    decay = math.exp(-in_wash * (case.times[-1] - washed_out))
    yield "cap_length", run.cap_length[:, -1], grown * decay


def _buffers(case: _Case, run: xr.Dataset) -> _Samples:
    """Without detachment, an end grows while it is free. The phosphate settles after that."""
    model, settings, moment = case.model, dict(case.concentration.changes), case.times[0]
    binding = model.k_bind * settings["binder@0"]
    switching = binding + model.omega_unbind
    bound = -binding / switching * math.expm1(-switching * moment)
    length = model.k_on * (model.omega_unbind * moment + bound) / switching
    phosphate = settings[f"phosphate@{moment:g}"]
    yield "share of bound ends", run.bound[:, 0], bound
    yield "length", run.length[:, 0], length
    yield "n_adp_pi", run.n_adp_pi[:, -1], length * phosphate / (phosphate + model.phosphate_kd)


def _islands(run: xr.Dataset) -> _Samples:
    """The islands come from a log of their own, which must agree with the counts."""
    lengths = run.island_length
    agree = (lengths.sum("island") == run.cap_length) & (
        (lengths > 0).sum("island") == run.n_islands
    )
    yield "islands that add up", agree.all("time"), 1


_FORMS = {
    "one record": (1,),
    "even times": (0.5, 1),
    "uneven times": (0.5, 0.6, 1),
    "islands": (0.5, 1),
    "own rates": (0.5, 1),
}
"""Each form of record has kernels of its own. These are its times, as shares of the last."""


def _in_every_form(case: _Case) -> Iterator[_Case]:
    for form, shares in _FORMS.items():
        if form != "own rates" or not isinstance(case.concentration, ClosedPool):
            yield case._replace(form=form, times=tuple(share * case.times[-1] for share in shares))


_COOPERATIVE = Model.two_state(rho_c=1e-4)
_NUCLEATING = dataclasses.replace(_COOPERATIVE, k_nucleation=1e-12)
"""Its nuclei cannot shrink past their start, while the seeds in the same batch can."""
_STICKY = Model(omega_off_atp=0, omega_off_adp_pi=0, omega_off_adp=0, omega_r=0.02)
_OF_EVERY_KERNEL = (
    *(_Case("growth", m, _COOPERATIVE, 1, (600,), _growth) for m in ("exact", "leap", "fronts")),
    _Case("washout", "leap", _COOPERATIVE, Protocol([(0, 2), (100, 0)]), (300,), _washout),
    _Case("pool", "exact", _COOPERATIVE, ClosedPool(2, 0.004), (40,), _pool),
)
CASES = (
    *(form for case in _OF_EVERY_KERNEL for form in _in_every_form(case)),
    _Case(
        "washout",
        "leap",
        _COOPERATIVE,
        Protocol([(0, 2), (100, 0)]),
        (150, 300),
        _washout,
        "lengths",
    ),
    _Case("growth", "leap", _COOPERATIVE, 1, (300, 600), _growth, "lengths"),
    _Case("growth", "leap", _COOPERATIVE, 1, (600,), _growth, "caps"),
    *(_Case("release", m, _STICKY, 1, (40, 80), _release) for m in ("exact", "leap")),
    _Case(
        "phases",
        "leap",
        _STICKY,
        Protocol([(0, 1), (40, 0, {"omega_c": 0.02})]),
        (40, 80),
        _slower_cleavage,
    ),
    _Case(
        "buffers",
        "exact",
        dataclasses.replace(_STICKY, omega_r=0.2, k_bind=10, omega_unbind=0.05),
        Protocol([(0, 1, {"binder": 0.01}), (60, 0, {"phosphate": 1000})]),
        (60, 120),
        _buffers,
    ),
    _Case("short cap", "exact", Model(rho_c=0), 0.08, (100, 200), _short_cap),
    _Case("seeds and nuclei", "exact", _NUCLEATING, ClosedPool(2, 0.004), (20, 40), _pool),
    *(
        _Case(
            "growth", "leap", Model.two_state(rho_c=1e-2), 1, (20, 60), _growth, f"{n} filaments", n
        )
        for n in _NARROW
    ),
)


def _comparisons(
    case: _Case, run: xr.Dataset, on_cpu: xr.Dataset | None
) -> Iterator[tuple[str, float, float, float]]:
    """Yield each quantity's name, its measured and its exact value, and its tolerance."""
    for quantity, sample, exact in itertools.chain(
        case.samples(case, run), _islands(run) if case.form == "islands" else ()
    ):
        values: NDArray[np.float64] = np.asarray(sample, float)
        tolerance = _STANDARD_ERRORS * values.std() / math.sqrt(values.size) + _SLACK * abs(exact)
        yield quantity, values.mean(), exact, tolerance
    if on_cpu is not None:
        share = float(np.mean([run[name].values == on_cpu[name].values for name in _OF_CAPS]))
        yield "records equal to the CPU's", share, 1, _ROUNDED_APART


def compare(case: _Case, device: Any) -> Iterator[dict[str, Any]]:
    count = _CPU_FILAMENTS if device.platform == "cpu" else _GPU_FILAMENTS
    count, supply = case.n_filaments or count, case.concentration
    if isinstance(supply, ClosedPool):
        supply = dataclasses.replace(supply, n_pilot=count)
    own_rates = (
        {"omega_c": np.full(count, case.model.omega_c)} if case.form == "own rates" else None
    )

    def run_on(where: Any) -> xr.Dataset:
        return simulate(
            case.model,
            concentration=supply,
            times=case.times,
            n_filaments=count,
            per_filament=own_rates,
            method=case.method,
            observables={"lengths": ["length"], "caps": _OF_CAPS}.get(case.form),
            islands=case.form == "islands",
            devices=[where],
            progress=False,
        )

    for _ in range(2):  # The first run compiles.
        started = time.perf_counter()
        run = run_on(device)
        seconds = time.perf_counter() - started
    on_cpu = run_on(host()) if case.n_filaments and host() not in (None, device) else None
    for quantity, measured, exact, tolerance in _comparisons(case, run, on_cpu):
        yield {
            "device": f"{device.platform}:{device.id} ({device.device_kind})",
            "method": case.method,
            "case": case.name,
            "form": case.form,
            "quantity": quantity,
            "measured": measured,
            "exact": exact,
            "tolerance": tolerance,
            "passed": abs(measured - exact) <= tolerance,
            "filaments_per_second": count / seconds,
        }


def check(devices: DeviceChoice = None, *, progress: bool | None = None) -> xr.Dataset:
    """Run each kernel on each device against exact results, as `jaxactin check` does.

    Args:
        devices: As for `simulate`.
        progress: As for `simulate`.

    Returns:
        Over `comparison`: the `device`, `method`, `case`, `form` of record and `quantity`, its
        `measured` and `exact` means, the `tolerance` of 4.5 standard errors plus 0.1%, whether it
        `passed`, and `filaments_per_second`. The attributes hold the versions.

    Examples:
        >>> bool(check().passed.all())  # doctest: +SKIP
        True
    """
    chosen, rows = list(dict.fromkeys(chosen_workers(devices, None))), list[dict[str, Any]]()
    with reporting("cases", len(chosen) * len(CASES), progress) as advance:
        for device in chosen:
            for case in CASES:
                rows += compare(case, device)
                advance(1)
    versions = {
        "jaxlib_version": version("jaxlib"),
        "python_version": platform.python_version(),
        "runtime_version": " ".join(chosen[0].client.platform_version.split()),
    }
    comparisons = xr.Dataset(
        {name: ("comparison", [row[name] for row in rows]) for name in rows[0]}
    )
    return comparisons.assign_attrs(kind="check", **version_attributes(), **versions)


def report(comparisons: xr.Dataset) -> str:
    """Each case's worst comparison, and every one that failed."""
    table = pd.DataFrame({name: comparisons[name].values for name in comparisons})
    table["used"] = (abs(table.measured - table.exact) / table.tolerance).fillna(np.inf)
    names = ("jaxactin", "jax", "jaxlib", "python", "runtime")
    lines = [", ".join(f"{name} {comparisons.attrs[f'{name}_version']}" for name in names)]
    for device, of_device in table.groupby("device", sort=False):
        lines += ["", str(device)]
        lines += [
            f"{'method':8}{'case':11}{'form':13}{'filaments/s':>12}  "
            f"{'largest error':29}{'':>8} of tolerance"
        ]
        for _, rows in of_device.groupby(["case", "method", "form"], sort=False):
            for row in rows[~rows.passed | (rows.used == rows.used.max())].itertuples():
                lines.append(
                    f"{row.method:8}{row.case:11}{row.form:13}{row.filaments_per_second:12,.0f}  "
                    f"{row.quantity:29}{row.measured / row.exact - 1:+8.2%}{row.used:13.0%}"
                    + ("" if row.passed else "  MISMATCH")
                )
    failed = int((~table.passed).sum())
    verdict = f"All {len(table)} comparisons agree with the exact results."
    if failed:
        verdict = (
            f"{failed} of {len(table)} comparisons fail: do not trust that device with these "
            "versions. Try another JAX version, or use --devices cpu:0."
        )
    return "\n".join([*lines, "", verdict])
