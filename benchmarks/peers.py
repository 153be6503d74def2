"""The simulators that jaxactin is measured against: gillespie.c and KaSim."""

import io
import subprocess
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxactin as ja

_SEED_SITES = 16


class Work(NamedTuple):
    rho_c: float
    concentration: float
    duration: float

    def __str__(self) -> str:
        return f"ρ_c = {self.rho_c:g}, {self.concentration:g} µM, {self.duration:,g} s"


def compile_gillespie(folder: Path) -> Path:
    source, program = Path(__file__).with_name("gillespie.c"), folder / "gillespie"
    subprocess.run(["cc", "-O3", "-march=native", "-o", program, source, "-lm"], check=True)
    return program


def gillespie(program: Path, work: Work, n_filaments: int, seed: int) -> tuple[float, pd.DataFrame]:
    """Seconds per filament, by the program's own clock, and each filament's observables."""
    settings = [f"filaments={n_filaments}", f"seed={seed}", f"rho_c={work.rho_c}"]
    command = [str(program), *settings, f"{work.concentration}:{work.duration}"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return float(done.stderr.split()[3]) / n_filaments, pd.read_csv(io.StringIO(done.stdout))


def _kappa(work: Work, n_filaments: int) -> str:
    """The same model as rules. `End` marks the tip, and a short ADP chain is the seed."""
    model = ja.Model(rho_c=work.rho_c)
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
            f"@ {model.k_on * work.concentration}",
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
