"""What is printed, drawn and reported."""

import dataclasses
import hashlib
import itertools
import re
import shutil
import subprocess

import matplotlib.image
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import fitting
from tests.conftest import EXAMPLES, ROOT
from tests.fits.test_comparisons import compared, measured

HOSTILE = "<script>document.title='ran'</script>$x_{$"
STORED = [ROOT / "tests" / "data" / f"format_{number}" / "fit.json" for number in (1, 2, 3)]


@pytest.fixture(scope="module")
def caps():
    return fitting.fit(EXAMPLES / "caps.csv")


def assert_legible(figure):
    """No tick labels collide, and no axis label or title leaves the figure."""
    FigureCanvasAgg(figure).draw()
    for panel in figure.axes:
        for label in filter(
            lambda t: t.get_text(), (panel.xaxis.label, panel.yaxis.label, panel.title)
        ):
            assert figure.bbox.padded(1).count_contains(label.get_window_extent().corners()) == 4, (
                label
            )
        for axis in (panel.xaxis, panel.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = (
                t
                for t in (*axis.get_major_ticks(), *axis.get_minor_ticks())
                if low <= t.get_loc() <= high
            )
            labels = [t.label1 for t in ticks if t.label1.get_visible() and t.label1.get_text()]
            for one, other in itertools.combinations(labels, 2):
                collide = one.get_window_extent().overlaps(other.get_window_extent())
                assert one.get_rotation() or not collide, (one, other)


def test_the_summary_opens_with_the_answer_and_fits_on_a_screen(caps):
    lines = caps.summary().splitlines()
    assert lines[0].startswith("The data exclude random and vectorial cleavage. Cooperative")
    assert lines[1].startswith("Random cleavage (rho_c = 1) is rejected")
    assert len(lines) <= 24
    assert "k_on = 11.6" in caps.summary()
    assert set(caps.description[0].split()) <= set(caps.summary(verbose=True).split())


def test_one_warning_serves_all_files_with_the_same_fault(tmp_path):
    experiments = []
    for number in range(6):
        path = tmp_path / f"day{number}.csv"
        header = "concentration (uM),cap_length (protomers),cap_length_sem,weather"
        path.write_text(f"{header}\n20,{760 + number},20,3\n")
        experiments.append(
            fitting.Experiment([fitting.Data(path, growth_time="steady", resolution=0)])
        )
    warnings = fitting.fit_experiments(experiments, free=["omega_c"]).warnings
    (warning,) = (warning for warning in warnings if "weather" in warning)
    assert warning.startswith("6 files")


def test_a_report_is_true_of_its_fit_and_the_same_from_a_saved_one(caps, cli, tmp_path):
    caps.save(tmp_path / "fit.json")
    caps.report(tmp_path / "first.html")
    assert cli("fit", tmp_path / "fit.json", "--report", tmp_path / "second.html")[0] == 0
    page = (tmp_path / "first.html").read_text()
    assert page == (tmp_path / "second.html").read_text()
    assert hashlib.sha256((EXAMPLES / "caps.csv").read_bytes()).hexdigest() in page
    assert all(name in page for name in (*caps.held_rates, "exact steady state", "active actin"))
    assert not re.search("Holm|pyrene|stochastic simulations", re.sub('"data:.*?"', "", page))
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)
    assert cli("fit", tmp_path / "fit.json", "--report", tmp_path / "first.html")[0] == 1


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.parent.name)
def test_a_fit_of_an_earlier_release_gives_a_report_and_a_legible_figure(path, tmp_path):
    fit = fitting.load(path)
    fit.report(tmp_path / "report.html")
    assert "did not record" in (tmp_path / "report.html").read_text()
    assert_legible(fit.plot())


def test_a_poor_fit_is_marked_on_its_figure(caps):
    assert_legible(figure := caps.plot())
    assert figure.get_suptitle() == ""
    assert dataclasses.replace(caps, poor_fit=True).plot().get_suptitle().startswith("Poor fit")


@pytest.mark.extra
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_shows_the_report_and_takes_names_as_text(tmp_path):
    fit = compared(measured(0.3, "control"), measured(0.39, HOSTILE))
    fit.report(page := tmp_path / "report.html")

    def browse(*options):
        offline = "--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"
        command = "chromium", "--headless", "--no-sandbox", f"--user-data-dir={tmp_path}", *offline
        return subprocess.run(
            [*command, *options, page.as_uri()],
            capture_output=True,
            text=True,
            check=True,
            timeout=120,
        ).stdout

    document = browse("--dump-dom")
    assert "<title>A fit by jaxactin</title>" in document
    assert "<script" not in document
    assert "omega_c of &lt;script&gt;" in document
    browse(f"--screenshot={tmp_path / 'page.png'}", "--window-size=1000,3000")
    pixels = matplotlib.image.imread(tmp_path / "page.png")
    # Only the figure has the second sample's orange.
    assert (pixels[..., 0] - pixels[..., 2] > 0.6).sum() > 50
