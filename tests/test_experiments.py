"""Each experiment at small size."""

import importlib

import numpy as np
import pytest

import jaxactin as ja
from experiments import NAMES, published_data, shared


def agrees_with_theory(values):
    simulated, error, exact = (values.sel(source=name, drop=True) for name in shared.SOURCES[:3])
    # Bins with a handful of counts have no usable standard error.
    counted = (error < 0.25 * simulated) & exact.notnull()
    return (
        counted.any()
        and (abs(simulated - exact) <= 5 * error + 0.01 * exact).where(counted, True).all()
    )


CLAIMS = {
    "fig1_lattices": lambda d: (d.lattice == 0).sum(["site", "filament"]).argmax("mechanism") == 1,
    "fig2_tips": lambda d: agrees_with_theory(d.tip_distribution),
    "fig3_islands": lambda d: (
        agrees_with_theory(d.means) and agrees_with_theory(d.island_distribution)
    ),
    "fig4_concentration": lambda d: agrees_with_theory(d.cleavage_flux.sel(concentration=1)),
    "relaxation": lambda d: agrees_with_theory(d.relaxation_time) and abs(d.exponent + 0.5) < 0.05,
    "cleaved_tip": lambda d: (d.cleaved_tip[:, 0] > 1.5 * d.cleaved_tip.sel(source="paper")).all(),
    "island_jump": lambda d: agrees_with_theory(d.n_islands),
    "two_state_limit": lambda d: d.cap_excess[0, 0, 0] > 0.5 > 0.05 > d.cap_excess[0, 1, 0],
    "fluctuations": lambda d: (
        d.diffusivity[0, 0] > 5 * d.diffusivity[0, 1] and d.growth_rate[0, 0] < 0
    ),
    "load": lambda d: (
        (abs(d.growth_rate[0, 0] - d.exact) < 5 * d.growth_rate[0, 1]).all()
        and d.growth_rate[0, 0, 1] > d.growth_rate[2, 0, 1] + 5 * d.growth_rate[2, 1, 1]
    ),
    "phosphate": lambda d: (abs(d.critical_concentration / [1.9, 0.07] - 1) < 0.15).all(),
    "treadmilling": lambda d: (
        d.barbed_speed[0] > 0 > d.barbed_speed[1]
        and (abs(d.barbed_speed + d.pointed_speed) < 0.25 * abs(d.barbed_speed)).all()
    ),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
@pytest.mark.long
def test_experiment(name, tmp_path):
    shared.write(name, importlib.import_module(f"experiments.{name}").run(small=True), tmp_path)
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    assert CLAIMS[name](ja.load(tmp_path / f"{name}.nc"))


@pytest.mark.slow
@pytest.mark.long
def test_published_data_script_on_simulated_stand_ins(tmp_path):
    times, pool = np.linspace(2, 30, 8), ja.ClosedPool(6, 0.0112, n_pilot=128)
    run = ja.simulate(ja.Model(), concentration=pool, times=times, n_filaments=128, seed=5)
    cleaved, polymer = (
        0.0112 * run[name].mean("filament").values for name in ("n_cleaved", "length")
    )
    columns = [times, cleaved, cleaved - 0.1, cleaved + 0.1]
    np.savetxt(tmp_path / "blanchoin_2002_cleavage.dat", np.transpose(columns))
    np.savetxt(tmp_path / "blanchoin_2002_polymer.dat", np.transpose([times, polymer]))
    found = next(published_data.blanchoin(tmp_path))[1].omega_c
    # A clock error of 10 s is much for a curve of 30 s, so the full interval is far wider.
    assert 0.15 < found.low < 0.3 < found.high < 0.6
