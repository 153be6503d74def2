"""Ratios between samples. Mean caps have an exact theory, so these fits take no simulation."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitting
import jaxactin as ja
from fitting._report.ratios import holm
from tests.tables import tidy

RELATIVE_ERROR = 0.02


def measured(omega_c, name, sample=None, error=RELATIVE_ERROR):
    """Random cleavage gives a cap of J / omega_c."""
    cap = (11.6 * 20 - 1.4) / omega_c
    table = tidy({"concentration": [20], "cap_length": [cap], "cap_length_sem": [error * cap]})
    return fitting.Experiment([fitting.Data(table)], name=name, sample=sample, free=["omega_c"])


def compared(*experiments, **options):
    return fitting.fit_experiments(experiments, free=[], uncertain={"concentration": 0}, **options)


@pytest.fixture(scope="module")
def three():
    return compared(measured(0.3, "control"), measured(0.39, "mutant"), measured(0.312, "drug"))


def test_shared_errors_cancel_in_a_ratio(three):
    control, mutant, _ = (entry["omega_c"] for entry in three.experiments)
    assert mutant.low < control.high
    ratio, reach = three.ratio("omega_c", "mutant", "control"), 1.96 * 2**0.5 * RELATIVE_ERROR
    expected = 1.3 * np.exp([0, -reach, reach])
    np.testing.assert_allclose([ratio.estimate, ratio.low, ratio.high], expected, rtol=3e-3)
    assert ratio.p < 1e-6
    assert three.ratios[0]["budget"]["statistical"] > 0.95
    assert three.summary().startswith("omega_c of mutant is 1.3 times that of control")
    assert "Holm" in three.summary()


def test_any_pair_can_be_compared_also_after_loading(three, tmp_path):
    three.save(tmp_path / "fit.json")
    loaded, forward = fitting.load(tmp_path / "fit.json"), three.ratio("omega_c", "mutant")
    assert loaded.ratio("omega_c", "control", "mutant").low == pytest.approx(1 / forward.high)
    between = loaded.ratio("omega_c", "mutant", "drug")
    assert between.estimate == pytest.approx(1.25, rel=3e-3)
    # The ends of 500 draws are good to about 4% of the interval's width each.
    assert np.log(between.high / between.low) == pytest.approx(
        np.log(forward.high / forward.low), rel=0.2
    )
    keys = {"rate", "sample", "reference", "estimate", "low", "high", "p"}
    assert all(keys <= set(entry) for entry in json.loads(three.to_json())["ratios"])


def test_the_experiments_of_a_sample_share_its_rate():
    fit = compared(
        measured(0.3, "day 1", "wild"),
        measured(0.3, "day 2", "wild"),
        measured(0.6, "fast"),
        reference="fast",
    )
    (entry,) = fit.ratios
    assert (entry["sample"], entry["reference"]) == ("wild", "fast")
    assert np.log(entry["high"] / entry["low"]) == pytest.approx(
        3.92 * 1.5**0.5 * RELATIVE_ERROR, rel=0.05
    )
    assert fit.model_of("wild") == fit.model_of("day 2")


def test_a_sample_that_is_too_fast_to_resolve_gets_a_bound():
    fit = compared(measured(0.3, "control"), measured(5, "mutant", error=1))
    ratio = fit.ratio("omega_c", "mutant")
    assert 2 < ratio.low < 5 / 0.3
    assert ratio.high is None
    assert "at least" in fit.summary()


def test_holms_adjustment_of_a_worked_example():
    assert holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_adjusted_p_values_keep_their_order_and_never_pass_bonferronis(p_values):
    p, adjusted = np.array(p_values), np.array(holm(p_values))
    assert ((p <= adjusted) & (adjusted <= p * p.size)).all()
    assert (np.diff(adjusted[np.argsort(p)]) >= 0).all()


def test_a_comparison_that_cannot_be_made_is_refused(three):
    for arguments, message in (
        (("omega_r", "mutant"), "omega_c"),
        (("omega_c", "mutnat"), "did you mean 'mutant'"),
        (("omega_c", "drug", "drug"), "with itself"),
    ):
        with pytest.raises(ja.InputError, match=message):
            three.ratio(*arguments)
    with pytest.raises(ja.InputError, match="did you mean 'control'"):
        compared(measured(0.3, "control"), measured(0.3, "mutant"), reference="contrl")
