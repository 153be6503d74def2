"""The simulators that jaxactin is measured against: the C programs and KaSim."""

import io
import subprocess
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import jaxactin as ja
from jaxactin._model import FIELDS_OF_FORMAT_2
from jaxactin._protocol import table_of
from jaxactin._settings import OF_A_PHASE

Observed = dict[str, NDArray[Any]]
"""Over (filament, record)."""

_SEED_SITES = 16


class Work(NamedTuple):
    """A run that gillespie.c can do too, or if its phases have tables, buffers.c."""

    model: ja.Model
    protocol: ja.Protocol
    duration: float
    records: int = 1
    """Evenly spaced."""

    @property
    def times(self) -> NDArray[np.float64]:
        return np.linspace(0, self.duration, self.records + 1)[1:]

    def __str__(self) -> str:
        rates = {k: v for k, v in asdict(self.model).items() if v != getattr(ja.Model, k)}
        phases = (f"{c:.3g} µM for {stop - start:,.0f} s" for start, stop, c in self.phases())
        return ", ".join([*(f"{k} = {v:.3g}" for k, v in rates.items()), ", then ".join(phases)])

    def phases(self) -> list[tuple[float, float, float]]:
        starts, values = zip(*self.protocol.steps, strict=True)
        return list(zip(starts, [*starts[1:], self.duration], values, strict=True))


def steady_growth(rho_c: float, concentration: float, duration: float, records: int = 1) -> Work:
    return Work(ja.Model(rho_c=rho_c), ja.Protocol([(0, concentration)]), duration, records)


def compiled(name: str, folder: Path) -> Path:
    """Compile gillespie, buffers or pool."""
    source, program = Path(__file__).with_name(f"{name}.c"), folder / name
    subprocess.run(["cc", "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
    return program


def run(program: Path, *phases: str, **settings: float) -> tuple[pd.DataFrame, str]:
    command = [str(program), *(f"{name}={value}" for name, value in settings.items()), *phases]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout)), done.stderr


def _observed(rows: pd.DataFrame, timing: str, n_filaments: int) -> tuple[float, Observed]:
    rows["n_released"] = rows.n_cleaved - rows.n_adp_pi
    observed = {name: rows[name].to_numpy().reshape(n_filaments, -1) for name in rows}
    return float(timing.split()[3]) / n_filaments, observed


def gillespie(
    program: Path, work: Work, n_filaments: int, seed: int, **options: int
) -> tuple[float, Observed]:
    """Seconds per filament, by the program's own clock, and the observables."""
    adp = work.protocol.adp_fraction
    phases = [f"{c * (1 - adp)}+{c * adp}:{stop - start}" for start, stop, c in work.phases()]
    settings = {"filaments": n_filaments, "seed": seed, "records": work.records}
    rates = {name: getattr(work.model, name) for name in FIELDS_OF_FORMAT_2}
    assert ja.Model(**rates) == work.model, "gillespie.c has no pointed end and no nucleation"
    rows, timing = run(program, *phases, **settings, **options, **rates)
    return _observed(rows, timing, n_filaments)


def buffers(program: Path, work: Work, n_filaments: int, seed: int) -> tuple[float, Observed]:
    """Return what `gillespie` does. Each phase states all its values, as a table holds for one."""
    usual = {name: getattr(work.model, name, 0) for name in OF_A_PHASE if "pointed" not in name}
    arguments = []
    for start, stop, level in work.phases():
        values = (
            usual | {"adp_fraction": work.protocol.adp_fraction} | table_of(work.protocol, start)
        )
        adp = level * values.pop("adp_fraction")
        arguments += [f"{name}={value}" for name, value in values.items()]
        arguments.append(f"{level - adp}+{adp}:{stop - start}")
    rows, timing = run(program, *arguments, filaments=n_filaments, seed=seed, records=work.records)
    return _observed(rows, timing, n_filaments)


def shared_pool(
    program: Path,
    model: ja.Model,
    pool: ja.ClosedPool,
    duration: float,
    records: int,
    seed: int,
    grain: float = 0,
) -> pd.DataFrame:
    """Return means over the filaments at evenly spaced times, and their `ends`, from pool.c.

    A molecule stands for `grain` µM. By default that makes `n_pilot` filaments of the seeds.
    """
    settings = asdict(pool) | {"duration": duration, "records": records, "seed": seed}
    settings |= {"filaments": settings.pop("n_pilot"), "grain": grain}
    if settings.pop("dilutions"):
        ((settings["dilute_at"], settings["dilution"]),) = pool.dilutions  # pool.c takes only one.
    rows, _ = run(program, **settings, **asdict(model))
    return rows.assign(n_released=rows.n_cleaved - rows.n_adp_pi)


def _kappa(work: Work, n_filaments: int) -> str:
    """The same model as rules. `End` marks the tip, and a short ADP chain is the seed."""
    model, ((_, concentration),) = work.model, work.protocol.steps
    seed = ", ".join(f"A(p[{i or '.'}], b[{i + 1}], n{{D}})" for i in range(_SEED_SITES))
    off = {"T": model.omega_off_atp, "P": model.omega_off_adp_pi, "D": model.omega_off_adp}
    cleave = {"T": model.rho_c * model.omega_c, "P": model.omega_c, "D": model.omega_c}
    detach = "A(b[1]), A(p[1], b[2], n{%s}), End(p[2]) -> A(b[1]), ., End(p[1]) @ %r"
    return "\n".join(
        [
            "%agent: A(p, b, n{T, P, D})",
            "%agent: End(p)",
            f"%init: {n_filaments} {seed}, End(p[{_SEED_SITES}])",
            "A(b[1]), ., End(p[1]) -> A(b[1]), A(p[1], b[2], n{T}), End(p[2]) "
            f"@ {model.k_on * concentration}",
            *(detach % rule for rule in off.items()),
            *(
                f"A(b[1], n{{{state}}}), A(p[1], n{{T/P}}) @ {rate}"
                for state, rate in cleave.items()
            ),
            f"A(n{{P/D}}) @ {model.omega_r}",
            f"%obs: 'length' |A()| - {_SEED_SITES * n_filaments}",
            "%obs: 'cap_length' |A(n{T})|",
            "%obs: 'n_islands' |A(n{T})| - |A(b[1], n{T}), A(p[1], n{T})|",
            "%obs: 'n_adp_pi' |A(n{P})|",
        ]
    )


def kasim(work: Work, n_filaments: int) -> tuple[float, dict[str, float]]:
    """Seconds per filament, without parsing and start-up, and the mean observables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        import kappy

    client = kappy.KappaStd()
    try:
        client.add_model_string(_kappa(work, n_filaments))
        client.project_parse()
        client.simulation_start(
            kappy.SimulationParameter(work.duration, f"[T] > {work.duration}", seed=1)
        )
        started = time.perf_counter()
        while client.get_is_sim_running():
            time.sleep(0.05)
        seconds, plot = time.perf_counter() - started, client.simulation_plot()
    finally:
        client.shutdown()
    totals = dict(zip(plot["legend"][1:], max(plot["series"])[1:], strict=True))
    return seconds / n_filaments, {name: total / n_filaments for name, total in totals.items()}
