"""How far the estimates would move if a held rate were wrong."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fitting._evidence.tables import TableBlock
from fitting._files import File
from fitting._parameters import Parameters
from fitting._solving.blocks import Block, Stack
from fitting._solving.inference import Inference
from fitting._solving.optimize import Vector
from fitting._solving.surface import Surface
from jaxactin._internal import regimes

_CHANGE = math.log(1.1)
_OF_CLEAVED_TIPS = {"omega_off_adp_pi", "omega_off_adp", "omega_r", "rho_r", "omega_r_tip"}


def _slopes(block: Block, x: Vector, rates: dict[str, float], names: list[str]) -> Vector:
    """Of the block's predictions, by the logarithm of each of the names. Only `rates` can move."""
    step = 0.3 if isinstance(block.predict, Surface) else 0.01
    changes = [{}, *({name: value * math.exp(-step)} for name, value in rates.items())]
    if isinstance(block.predict, Surface):
        source: Any = block.predict.simulate
        base, *others = source.changed(x, changes)
    elif isinstance(block, TableBlock):
        base, *others = (block.predictor.by_theory(x, change)[0] for change in changes)
    found = {name: (base - other) / step for name, other in zip(rates, others, strict=True)}
    return np.nan_to_num(np.column_stack([found.get(name, 0 * base) for name in names]))


def _held_rates(file: File, block: Block, parameters: Parameters, x: Vector) -> dict[str, float]:
    """A rho of 1, like a rate of 0, is a choice of model rather than a measurement."""
    supply, moves = (
        parameters.experiments[file.experiment].concentration,
        parameters.moves(file.experiment),
    )
    has_adp = (
        getattr(supply, "adp_fraction", 0) or getattr(supply, "exchange_rate", math.inf) < math.inf
    )
    idle = set() if has_adp else {"k_on_adp"}
    if isinstance(block, TableBlock) and block.predictor.protocol is None:
        model = block.predictor.model_at(x)
        if all(regimes.can_leap(model, level) for level in block.predictor.blocks):
            idle |= _OF_CLEAVED_TIPS
    return {
        name: value
        for name, value in parameters.held(file.experiment).items()
        if value and name not in moves and (name, value) not in (("rho_c", 1), ("rho_r", 1))
        if name not in idle
    }


def sensitivities(
    files: Sequence[File],
    parameters: Parameters,
    stack: Stack,
    found: Inference,
    labels: list[str],
    undetermined: list[str],
) -> dict[str, dict[str, float]]:
    """By held rate, worst first: the relative change in each estimate if it were 10% higher.

    Changes under half a standard error are left out.
    """
    held, x = (
        [
            _held_rates(*pair, parameters, found.best.x)
            for pair in zip(files, stack.blocks, strict=False)
        ],
        found.best.x,
    )
    names, known = (
        list(dict.fromkeys(name for rates in held for name in rates)),
        dict[int, Vector](),
    )
    if not names:
        return {}
    rows = []
    for block, rates in zip(stack.blocks, held, strict=False):
        key = id(block.predict if isinstance(block.predict, Surface) else block)
        known[key] = known[key] if key in known else _slopes(block, x, rates, names)
        values, jacobian = block.predict(x)
        rows.append(block.whiten(x, values, np.hstack([jacobian, known[key]]))[1][:, x.size :])
    rows.append(np.zeros((sum(stack.sizes[len(files) :]), len(names))))
    shifts = stack.influence(found.best).T @ np.vstack(rows) * _CHANGE
    counts = [
        p.error is None and not p.seconds and label not in undetermined
        for p, label in zip(parameters.all, labels, strict=True)
    ]
    weights = abs(shifts) / np.sqrt(np.diag(found.covariance))[:, None] * np.array(counts)[:, None]
    return {
        names[j]: {
            labels[i]: float(np.expm1(shifts[i, j]).round(4))
            for i in np.argsort(-weights[:, j])
            if weights[i, j] > 0.5
        }
        for j in np.argsort(-weights.max(axis=0))
        if weights[:, j].max() > 0.5
    }
