"""From the solver's findings to a `Fit`."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from fitting._evidence.curves import POOR_FIT, CurveBlock
from fitting._evidence.priors import Prior
from fitting._evidence.tables import TableBlock
from fitting._files import CurveFile, File, TableFile
from fitting._parameters import Parameters
from fitting._report import curves, estimates, held, tables
from fitting._result import PRODUCT, Estimate, Fit
from fitting._solving.blocks import Misfit, Stack
from fitting._solving.inference import Inference
from fitting._solving.intervals import region

_TESTS = {"rho_c": "p_random", "rho_r": "p_random_release"}


def pooled(misfits: Sequence[Misfit]) -> float | None:
    """Each block's p-value becomes a chi-square of its own degrees of freedom, and those add up."""
    if len(misfits) < 2:
        return misfits[0].p if misfits else None
    freedoms = [max(misfit.freedom, 0.5) for misfit in misfits]
    total = stats.chi2.isf([max(misfit.p, 1e-300) for misfit in misfits], freedoms).sum()
    return float(stats.chi2.sf(total, sum(freedoms)))


def _columns(parts: Sequence[dict[str, list[Any]]]) -> dict[str, list[Any]]:
    """One table for all files, with None where a column does not apply."""
    names, sizes = dict.fromkeys(itertools.chain(*parts)), [len(part["measured"]) for part in parts]
    columns = {
        name: [
            cell
            for part, n in zip(parts, sizes, strict=True)
            for cell in part.get(name, [None] * n)
        ]
        for name in names
    }
    return columns | (
        {"file": np.repeat(range(len(parts)), sizes).tolist()} if len(parts) > 1 else {}
    )


def _outline(parameters: Parameters, found: Inference) -> dict[str, list[float]]:
    shared = [i for i, p in enumerate(parameters.all) if (p.experiment, p.error) == (None, None)]
    if len(shared) != 2:
        return {}
    across, up = (parameters.all[i].name for i in shared)
    columns = np.exp(region(found.profiles[shared[0]], shared[1])).T.tolist()
    return dict(zip((across, f"{up}_low", f"{up}_high"), columns, strict=True))


def _correlations(labels: list[str], covariance: Any) -> dict[str, dict[str, float]]:
    errors = np.sqrt(np.diag(covariance))
    matrix = np.clip(covariance / np.outer(errors, errors), -1, 1).round(4).tolist()
    return {
        label: dict(zip(labels, row, strict=True))
        for label, row in zip(labels, matrix, strict=True)
    }


def _rival_warnings(parameters: Parameters, labels: list[str], found: Inference) -> list[str]:
    return [
        "There is a second, separate fit near "
        + ", ".join(
            f"{label} = {parameter.value(value):.2g}"
            for label, parameter, value in zip(labels, parameters.all, x, strict=True)
        )
        + f", with a chi-square higher by {rise:.2g}. "
        "Choosing between the two leans on the errors being as assumed."
        for x, rise in found.rivals
    ]


def _prior_warnings(stack: Stack, misfits: Sequence[Misfit | None], n_files: int) -> list[str]:
    return [
        f"The data contradict the value given for {block.name} "
        f"(p = {misfit.p:.1g}), even with its error. Check it, or make it free."
        for block, misfit in zip(stack.blocks[n_files:], misfits[n_files:], strict=True)
        if isinstance(block, Prior) and misfit is not None and misfit.p < POOR_FIT
    ]


def result(
    files: Sequence[File],
    parameters: Parameters,
    stack: Stack,
    found: Inference,
    *,
    brief: bool = False,
) -> Fit:
    """If `brief`, it leaves out what takes further simulations."""
    names = [
        e.name if e.name is not None else str(i) for i, e in enumerate(parameters.experiments, 1)
    ]
    labels = estimates.labels(parameters, list(map(str, names)), files)
    misfits, notes = stack.misfits(found.best), list[str]()
    values = estimates.of_coordinates(parameters, found)
    undetermined = [
        label
        for label, p, e in zip(labels, parameters.all, values, strict=True)
        if estimates.is_open(p, e)
    ]
    table_blocks = [block for block in stack.blocks if isinstance(block, TableBlock)]
    product = estimates.product(parameters, stack, found, table_blocks, values, notes)
    x = found.best.x

    experiments: list[dict[str, Any]] = [{"name": str(name)} for name in names]
    shared = {
        n: Estimate(v := parameters.rates[n], v, v, True)
        for n in ("rho_c", "omega_c")
        if table_blocks
    }
    tests: dict[str, Any] = dict.fromkeys(_TESTS.values())
    for index, (parameter, estimate) in enumerate(zip(parameters.all, values, strict=True)):
        own = None if parameter.experiment is None else experiments[parameter.experiment]
        if parameter.file is None:
            (shared if own is None else own)[parameter.name] = estimate
        if index in found.p_at_bound:
            (tests if own is None else own)[_TESTS[parameter.name]] = found.p_at_bound[index]
    shared |= {} if product is None else {PRODUCT: product}

    description, warnings, parts, growth_times = list[str](), list[str](), [], list[float]()
    for place, (file, block, misfit) in enumerate(zip(files, stack.blocks, misfits, strict=False)):
        if isinstance(file, CurveFile) and isinstance(block, CurveBlock):
            own_values = {
                p.name: e for p, e in zip(parameters.all, values, strict=True) if p.file == place
            }
            part = curves.report(file, block, misfit, stack, found.best, place, own_values)
        elif isinstance(file, TableFile) and isinstance(block, TableBlock):
            part = tables.report(file, block, misfit, x, undetermined, product)
        where = f"{names[file.experiment]}, " * (len(names) > 1) + f"{file.name}: "
        description += [*file.description, *part.description]
        warnings += [where * (len(files) > 1) + line for line in (*file.warnings, *part.warnings)]
        experiments[file.experiment].setdefault("data", []).append({"file": file.name} | part.entry)
        parts.append(part)
        growth_times += filter(None, [part.minimum_growth_time])
    warnings += _rival_warnings(parameters, labels, found) + _prior_warnings(
        stack, misfits, len(files)
    )
    if undetermined and (len(files) > 1 or not table_blocks):
        warnings.append(
            f"These data do not determine {' or '.join(undetermined)}: values anywhere within the "
            "intervals fit about as well. Hold a rate, or measure another signal."
        )
    notes += ["The intervals include Monte Carlo error."] * bool(stack.surfaces)
    tested = [misfit for misfit in misfits if misfit is not None and misfit.freedom]
    fitted = {
        p.name: p.value(c) for p, c in zip(parameters.all, x, strict=True) if p.experiment is None
    }
    return Fit(
        parameters=shared,
        identifiable=not undetermined,
        method="simulation" if stack.surfaces else "steady-state theory",
        warnings=warnings,
        description=description + notes,
        p_goodness=pooled(tested),
        chi_square=sum(m.chi_square for m in tested) if tested else found.best.chi_square,
        minimum_growth_time=max(growth_times, default=None),
        model=parameters.rates | fitted,
        comparison=_columns([part.comparison for part in parts]),
        region=_outline(parameters, found),
        experiments=experiments,
        undetermined=undetermined,
        correlations=_correlations(labels, found.covariance),
        sensitivities={}
        if brief
        else held.sensitivities(files, parameters, stack, found, labels, undetermined),
        distributions=[
            own | {"file": i} for i, part in enumerate(parts) for own in part.distributions
        ],
        **tests,
    )
