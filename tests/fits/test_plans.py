"""Plans. `make plans` sets them beside thirty fits of each kind."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import plans
from fitting import _pipeline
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


MOVIE = {"filaments": 4, "interval": 5, "frames": 8, "noise": 70}
CURVE = {"interval": 5, "frames": 8}
WASHOUT = [(0, 1.5), (20, 0)]


def filmed(steps=WASHOUT, *, start_time=None, planned=MOVIE, **keys):
    data = fitting.Data(signal="length", planned=planned, start_time=start_time)
    return fitting.Experiment([data], ja.Protocol(steps), **keys)


def in_bulk(pool, **keys):
    return fitting.Experiment([fitting.Data(signal="pyrene", planned=CURVE)], pool, **keys)


@pytest.fixture
def fitted_with(monkeypatch):
    """Return the experiments that a plan of one design fits, without simulating or fitting."""
    monkeypatch.setattr("fitting._planning.truth.simulated", lambda bench, notes: bench.data)
    monkeypatch.setattr(_pipeline, "run", lambda request: request.experiments)

    def experiments(given, vary, model=None):
        return fitting.plan(given, model, vary=vary, free=["omega_r"]).plans[0]

    return experiments


def test_a_step_that_changes_nothing_does_not_change_what_is_varied():
    split = [(0, 0.5), (5, 0.5), (20, 0)]
    options = {"free": ["k_on"], "systematics": False, "n_simulated": 128}
    varied = fitting.plan([filmed(split)], vary={"concentration": [2]}, **options).plans[0]
    written = fitting.plan([filmed([(0, 2), (5, 2), (20, 0)])], **options)
    assert varied.parameters["k_on"] == written.parameters["k_on"]


@pytest.mark.parametrize(
    ("steps", "vary", "expected"),
    [
        (
            [(0, 0), (5, 1), (20, 0), (25, 1)],
            {"concentration": 3},
            [(0, 0), (5, 3), (20, 0), (25, 3)],
        ),
        ([(0, 1), (20, 0.1)], {"concentration@20": 0.3}, [(0, 1), (20, 0.3)]),
        ([(0, 1), (5, 1), (20, 0)], {"growth_time": 30}, [(0, 1), (5, 1), (30, 0)]),
        ([(0, 0), (5, 1), (20, 0)], {"growth_time": 10}, [(0, 0), (5, 1), (15, 0)]),
        (
            [(0, 1, {"phosphate": 0}), (20, 0, {"phosphate": 500})],
            {"growth_time": 10, "phosphate": 900, "omega_off_adp@20": 3},
            [(0, 1, {"phosphate": 0}), (10, 0, {"phosphate": 900})],
        ),
    ],
)
def test_a_setting_goes_to_the_phases_that_are_meant(fitted_with, steps, vary, expected):
    (experiment,) = fitted_with([filmed(steps)], vary)
    assert experiment.concentration == ja.Protocol(expected)


def test_a_control_keeps_its_zero_and_a_narrower_setting_prevails(fitted_with):
    wells = [in_bulk(ja.ClosedPool(4, ends), name=name) for name, ends in (("a", 0), ("b", 0.001))]
    vary = {"ends": 0.01, "a.frames": 20, "frames": 10}
    control, seeded = fitted_with(wells, vary, {"k_nucleation": 1e-8})
    assert (control.concentration.ends, control.data[0].planned["frames"]) == (0, 20)
    assert (seeded.concentration.ends, seeded.data[0].planned["frames"]) == (0.01, 10)


def with_own(value, key="omega_off_adp@20", **keys):
    return filmed(model={key: value}, **keys)


def in_washout(rate):
    return filmed([(0, 1.5), (20, 0, {"omega_off_adp": rate})])


@pytest.mark.parametrize(
    ("experiments", "vary", "message"),
    [
        (
            [filmed([(0, 1), (20, 0.1)])],
            {"concentration": 2},
            "concentration@0 or concentration@20",
        ),
        ([filmed([(0, 1), (10, 1), (20, 0)])], {"growth_time": 5}, "the step at 10 s"),
        ([with_own(9, "k_on"), with_own(5, "k_on")], {"k_on": 3}, "has its own k_on"),
        ([filmed([(0, 1, {"k_on": 9}), (20, 1, {"k_on": 5})])], {"k_on": 3}, "every phase"),
        ([with_own(9), with_own(5)], {"omega_off_adp@20": 3}, "the samples differ"),
        ([filmed(), filmed(name="b")], {"b.omega_r": 1}, "fitted as one for all"),
        ([filmed([(0, 1), (900, 0)])], {"omega_off_adp@900": 3}, "after the last record"),
        ([filmed()], {"k_bind": 3}, "no binder"),
        ([filmed([(0, 1, {"binder": 0.1})])], {"binder": 3}, "k_bind is 0"),
        ([filmed([(0, 1, {"binder": 0.1})])], None, "k_bind is 0"),
        ([filmed(), in_bulk(ja.ClosedPool(4, 0.01))], {"noise": 0.01}, "in nm for traces"),
        ([filmed()], {"rho-c": 0.1, "rho_c": 0.2}, "nothing to set"),
        (
            [
                in_bulk(
                    ja.ClosedPool(4, 0.01, exchange_rate=rate), sample="s", free=["exchange_rate"]
                )
                for rate in (0.1, 0.2)
            ],
            None,
            "two true values of exchange_rate",
        ),
        ([filmed(planned=MOVIE | {"filaments": 100_000, "frames": 60})], None, "GB of memory"),
        ([filmed(planned=MOVIE | {"frames": 60})], {"filaments": [4, 100_000]}, "GB of memory"),
        ([filmed(planned=MOVIE | {"filaments": 10_000, "frames": 60})] * 9, None, "GB of memory"),
        ([in_bulk(ja.ClosedPool(4, 0.01))], {"replicates": 1e5, "frames": 99}, "GB of memory"),
        ([filmed([(0, 1)])], {"interval": 1e6}, "shorter recording"),
    ],
)
def test_what_cannot_be_meant_or_done_is_refused_before_any_simulation(
    fitted_with, experiments, vary, message
):
    with pytest.raises(ja.InputError, match=message):
        fitted_with(experiments, vary)


def test_a_shared_free_rate_has_one_true_value():
    with pytest.raises(ja.InputError, match="true values 5 and 9"):
        fitting.plan([in_washout(9), in_washout(5)], free=["omega_off_adp@20"])


@pytest.fixture
def second_design_raises(monkeypatch, design):
    """Have the second design raise an exception, and the others give one and the same plan."""
    plan = fitting.plan(design, systematics=False)

    def arrange(exception):
        def run(request):
            if request.experiments[0].data[0].planned["filaments"] == 20:
                raise exception
            return plan

        monkeypatch.setattr(_pipeline, "run", run)

    return arrange


@pytest.mark.parametrize(
    ("exception", "finished"), [(KeyboardInterrupt, [10]), (ja.InputError("no fit"), [10, 40])]
)
def test_the_finished_designs_are_kept(design, second_design_raises, exception, finished):
    second_design_raises(exception)
    with pytest.warns(UserWarning, match=f"only {len(finished)} of 3 designs"):
        designs = fitting.plan(design, vary={"filaments": [10, 20, 40]})
    assert designs.to_xarray().filaments.values.tolist() == finished
    assert "Not finished: filaments = 20" in designs.summary()
    with pytest.raises((KeyboardInterrupt, ja.InputError)):
        fitting.plan(design, vary={"filaments": [20]})

    unconverged = dataclasses.replace(designs.plans[0], converged=False)
    doubtful = dataclasses.replace(designs, settings=designs.settings[:1], plans=[unconverged])
    assert doubtful.to_xarray().to_dataarray().isnull().all()
    assert "no verdict" in doubtful.summary()


@pytest.mark.filterwarnings("default:only 1 of 3 designs")
def test_the_command_delivers_the_designs_that_ctrl_c_left(design, second_design_raises, cli):
    second_design_raises(KeyboardInterrupt)
    saved = design.with_name("designs.json")
    _, output, errors = cli("plan", design, "--vary", "filaments=10,20,40", "-o", saved)
    assert "interrupted" in errors
    assert "Power against" in output
    content = json.loads(saved.read_text())
    assert [one["settings"]["filaments"] for one in content["designs"]] == [10]
    assert [one["settings"]["filaments"] for one in content["unfinished"]] == [20, 40]
