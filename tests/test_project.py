"""The docs' examples, and the direction of imports."""

import ast
import doctest
import graphlib
import inspect
import re
import shlex
import shutil

import numpy as np
import pytest

import fitting
import jaxactin as ja
from benchmarks import random_fits
from tests.conftest import EXAMPLES, ROOT
from tests.fits.test_fit import assert_recovers
from tests.fits.test_report import assert_legible

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?<!<!-- not run -->\n)^```(python|sh|toml)\n(.*?)^```", re.DOTALL | re.M)
TUTORIALS = {
    "tutorial-washout": {
        "omega_r": (0.0068, 1.45),
        "omega_r_tip": (1.8, 1.4),
        "omega_off_adp": (5.8, 1.13),
    },
    "tutorial-bulk": {"omega_c": (0.05, 1.7), "omega_r": (0.008, 1.13)},
}
"""Each rate's true value, and the widest ratio of its interval's ends."""
MARKS = {
    "fit-curves": pytest.mark.extra,
    "tutorial-comparison": pytest.mark.extra,
    "simulating": pytest.mark.extra,
    "tutorial-bulk": pytest.mark.long,
}


def text_of(page):
    return page.read_text(encoding="utf-8")


def as_case(page):
    return pytest.param(page, id=page.stem, marks=MARKS.get(page.stem, ()))


@pytest.mark.parametrize("page", [as_case(p) for p in PAGES if EXAMPLE.search(text_of(p))])
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch, cli):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in EXAMPLE.findall(text_of(page)):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            (tmp_path / "study.toml").write_text(code)
        else:
            for program, *arguments in (shlex.split(line, True) for line in code.splitlines()):
                # .ci/run covers installing, `make demo` and `make test`.
                assert program in ("make", "pip") or cli(*arguments)[0] == 0, arguments
    if page.stem == "README":
        (shown,) = re.findall(r"```text\n(.*?)```", text_of(page), re.DOTALL)
        assert set(shown.splitlines()) <= set(cli("fit", "examples/caps.csv")[1].splitlines())
    if page.stem == "tutorial-posterior":
        low, high = np.quantile(names["posterior"], [0.025, 0.975], axis=0)
        assert ((low < [1e-3, 0.3]) & (high > [1e-3, 0.3]) & (high < 3 * low)).all()
    if page.stem == "tutorial-derivatives":
        assert names["rho_c"] == pytest.approx(0.003, rel=0.1)
        exact = ja.theory.steady_state(ja.Model(rho_c=1e-2), names["concentration"]).cap_length
        assert float(exact) == pytest.approx(500, rel=0.02)
    if page.stem == "tutorial-comparison":
        assert random_fits.reaches_missed(names["ratio"], 0.0088 / 0.0068) < 2
        assert "Each ratio to control" in (tmp_path / "mutant.html").read_text()
        assert_legible(figure := names["result"].plot())
        assert "Shrinking speed" in " ".join(axis.get_ylabel() for axis in figure.axes)
    if page.stem == "tutorial-bulk":
        assert_recovers(names["plate"], 6, k_nucleation=2e-8)
        assert_recovers(names["plate"], 1.4, nucleation_order=3.2)
    if page.stem in TUTORIALS:
        result = names["result"]
        assert not result.warnings
        for name, (truth, widest) in TUTORIALS[page.stem].items():
            assert_recovers(result, widest, **{name: truth})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)[^)]*\)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def public_objects():
    for module in (ja, ja.plot, ja.theory, ja.theory.paper, fitting):
        members = ((name, getattr(module, name)) for name in module.__all__)
        yield from ((f"{module.__name__}.{n}", member) for n, member in members if callable(member))


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", text_of(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert listed == [name for name, _ in public_objects()]


@pytest.mark.parametrize("name", dict(public_objects()))
@pytest.mark.slow
def test_the_examples_in_a_docstring_run(name, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    member, runner = dict(public_objects())[name], doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(member):
        runner.run(example)
    assert runner.failures == 0
    assert ">>>" in member.__doc__ or not inspect.isfunction(member), "it needs an example"


def test_a_type_checker_sees_no_catch_all_for_misspelt_names():
    for path in ("jaxactin/__init__.py", "jaxactin/_internal.py", "fitting/__init__.py"):
        at_top = ast.parse(text_of(ROOT / path)).body
        assert "__getattr__" not in [getattr(node, "name", None) for node in at_top]


def test_no_module_imports_itself_through_others():
    imports = {}
    for path in (*(ROOT / "jaxactin").rglob("*.py"), *(ROOT / "fitting").rglob("*.py")):
        if path.stem != "__init__":  # The packages pass their names on lazily.
            nodes = [n for n in ast.walk(ast.parse(text_of(path))) if isinstance(n, ast.ImportFrom)]
            used = {node.module for node in nodes}
            used |= {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            imports[name] = used - {name}  # Code that is sent to Dask imports its own module.
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("jaxactin/kernels", r"jaxactin(?!\.kernels)|fitting|xarray|pandas|rich|pathlib"),
        ("jaxactin", "fitting|experiments|benchmarks|tests"),
        ("jaxactin/theory", r"jaxactin\.(_run|_sweep|_cli)"),
        ("jaxactin/_machine", r"jaxactin\.(_run|_sweep|_cli|_io|theory)"),
        ("jaxactin/_io", r"jaxactin\.(_run|_sweep|_cli|kernels|theory)"),
        ("jaxactin/_run", r"jaxactin\.(_sweep|_cli)"),
        ("jaxactin/_sweep", r"jaxactin\.(_cli|kernels)"),
        ("fitting", r"experiments|benchmarks|tests|jaxactin\.(_(?!internal\.)|kernels)"),
        ("fitting/_statistics", r"jaxactin|fitting(?!\._statistics)"),
        ("fitting/_reading", r"fitting(?!\._reading)"),
        ("fitting/_parameters", r"fitting(?!\._(parameters|statistics|conditions|experiments))"),
        ("fitting/_curves", r"fitting\._(tables|layout|report|result|pipeline)"),
        ("fitting/_tables", r"fitting\._(curves|layout|report|result|pipeline)"),
        ("fitting/_presentation", r"fitting(?!\._(statistics|tables|conditions|presentation))"),
        ("experiments", r".*\._|jaxactin\.kernels|benchmarks|tests"),
    ],
)
def test_imports_run_one_way(folder, forbidden):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(text_of(path))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                imported |= {prefix + alias.name for alias in node.names}
    assert imported
    assert [name for name in imported if re.match(forbidden, name)] == []
