"""Plans. `make plans` sets them beside thirty fits of each kind."""

import json
import shutil

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import plans
from tests.conftest import EXAMPLES

pytestmark = pytest.mark.slow

CAPS = """free = ["rho_c", "omega_c"]
[model]
rho_c = 0.001
omega_c = 0.3
[[experiment]]
concentration = 1
[[experiment.data]]
planned = { filaments = 40, measured = ["cap_length", "n_islands"] }
"""


def width(estimate):
    return np.log(estimate.high / estimate.low)


@pytest.fixture
def design(tmp_path):
    (tmp_path / "planned.toml").write_text(CAPS)
    return tmp_path / "planned.toml"


def test_a_plan_is_centred_on_the_truth_and_its_files_can_be_fitted(design, cli, tmp_path):
    status, output, _ = cli("plan", design, "--json", "--write", tmp_path / "files")
    plan = json.loads(output)
    assert (status, plan["power"]) == (0, {"rho_c": pytest.approx(1)})
    assert plan["rho_c"]["estimate"] == pytest.approx(1e-3, rel=0.01)
    assert all(
        path.read_text().startswith("# Simulated") for path in (tmp_path / "files").iterdir()
    )
    fit = fitting.fit(tmp_path / "files" / "fit.toml")
    # The SD of 40 filaments is good to 11%.
    expected = np.log(plan["rho_c"]["high"] / plan["rho_c"]["low"])
    assert width(fit.rho_c) == pytest.approx(expected, rel=0.45)
    assert "--force" in cli("plan", design, "--write", tmp_path / "files")[2]


def test_four_times_the_filaments_halve_a_statistical_interval(design, cli, tmp_path):
    designs = fitting.plan(design, vary={"filaments": [100, 400]}, systematics=False)
    few, many = np.log(designs.to_xarray().span.sel(quantity="rho_c").values)
    assert few / many == pytest.approx(2, rel=0.05)
    status, output, _ = cli(
        "plan", design, "--vary", "filaments=10,40", "--plot", tmp_path / "d.png"
    )
    assert (status, "Power against" in output, (tmp_path / "d.png").exists()) == (0, True, True)


def test_one_more_experiment_like_the_measured_one_narrows_by_root_two(design, tmp_path):
    shutil.copy(EXAMPLES / "caps.csv", tmp_path)
    alone = fitting.fit(tmp_path / "caps.csv", systematics=False)
    count = len(fitting.read_measurements(tmp_path / "caps.csv").table)
    text = CAPS.replace("= 40", f"= {count}").replace("rho_c = 0.001\nomega_c = 0.3\n", "")
    design.write_text(f"{text}[[experiment]]\n[[experiment.data]]\nfile = 'caps.csv'\n")
    both = fitting.plan(design, systematics=False)
    assert both.truth["rho_c"] == pytest.approx(alone.rho_c.estimate, rel=1e-3)
    assert width(alone.rho_c) / width(both.rho_c) == pytest.approx(2**0.5, rel=0.15)


@pytest.mark.extra
@pytest.mark.parametrize("case", ["traces", "bulk", "blurred"])
def test_a_plan_has_about_the_widths_of_a_fit(case, gillespie, pool_program, tmp_path):
    for program in (gillespie, pool_program):
        (tmp_path / program.name).symlink_to(program)
    design = plans.DESIGNS[case]
    plan = fitting.plan(design.experiments, design.truth, free=design.free)
    fitted = plans.trial(case, tmp_path, 0)["widths"]
    name, planned = (
        ("ratio", plan.ratio("omega_r", "mutant")) if plan.ratios else ("omega_c", plan.omega_c)
    )
    assert 0.5 < width(planned) / fitted[name] < 2
    assert "This is a plan" in plan.summary()
    plan.report(tmp_path / "plan.html")


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("filaments", "filamnets", [], "did you mean 'filaments'"),
        ("filaments = 40, ", "", [], "need filaments"),
        ("concentration = 1", "", [], "concentration"),
        ("planned =", "file = 'a.csv'\nplanned =", [], "both a file and planned"),
        ("", "", ["--vary", "frames=10,20"], "applies to none"),
        ("", "", ["--vary", "filaments=2.5"], "filaments"),
    ],
)
def test_a_faulty_plan_is_refused(design, cli, old, new, options, message):
    design.write_text(CAPS.replace(old, new))
    (design.parent / "a.csv").touch()
    status, _, errors = cli("plan", design, *options)
    assert (status, message in errors) == (1, True), errors


def test_plans_and_fits_point_to_each_other(design):
    with pytest.raises(ja.InputError, match="plan"):
        fitting.fit(design)
    with pytest.raises(ja.InputError, match="none of these data are planned"):
        fitting.plan(EXAMPLES / "washout.toml")


@pytest.mark.extra
def test_tip_release_is_no_control_for_caps_whose_tips_are_never_cleaved():
    plan = fitting.plan(EXAMPLES / "designs" / "counts.toml", {"rho_c": 1e-4})
    assert plan.budget["rho_c"]["omega_r_tip"] < plan.budget["rho_c"]["statistical"]
