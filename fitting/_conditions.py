"""The conditions of an experiment, with the standard errors that they have by default.

No condition of a real experiment is exact, and a slip that the residuals barely show can pass for
cooperativity. The default errors are judgements of a careful experiment, not measurements.
"""

import math
from typing import Literal, NamedTuple


class Condition(NamedTuple):
    """Its numbers are multiples of a yardstick, which is 1 unless the kind of data gives one."""

    owner: Literal["sample", "curve", "table", "selection"]
    """The owner "table" is for a table's optics, and "selection" for what got into it."""
    default_error: float
    lowest: float
    highest: float
    unit: float | None
    """The change that one unit of its coordinate makes, or None if that is its logarithm."""
    description: str
    control: str
    """The measurement that would remove its error."""


CONDITIONS = {
    # This is a factor on the stated concentration: the share of the actin that is active.
    "concentration": Condition(
        "sample", 0.1, 0.1, 10, None,
        "active actin", "measure how fast this batch grows, or how much of it polymerizes",
    ),
    "residual": Condition(
        "sample", 0.0125, 0, 0.5, 0.04,
        "actin left after washout", "measure the actin in the outflow",
    ),
    # These two are factors as well.
    "phosphate": Condition(
        "sample", 0.05, 0.1, 10, None,
        "the phosphate", "assay it in the buffer",
    ),
    "binder": Condition(
        "sample", 0.1, 0.1, 10, None,
        "active binder", "titrate this batch against a known number of ends",
    ),
    "scale": Condition(
        "curve", 0.05, 0.1, 10, 1,
        "the held scale", "calibrate the signal against a standard",
    ),
    "start_time": Condition(
        "curve", 1, -math.inf, math.inf, 5,
        "the clock", "time the washout or the mixing with a dye",
    ),
    "drift": Condition(
        "curve", 0.5, -math.inf, math.inf, 2,
        "stage drift", "track a fixed mark, and subtract it",
    ),
    "stalls": Condition(
        "curve", 0.1, 0, 0.9, 1,
        "short stalls", "repeat with less light or less label",
    ),
    "bleaching": Condition(
        "curve", 0.03, -math.inf, math.inf, 1,
        "bleaching", "read a well of finished polymer alongside",
    ),
    "pyrene_weights": Condition(
        "curve", 0.07, 0, 100, 1,
        "pyrene weights", "calibrate the dye on polymer of each nucleotide state",
    ),
    "resolution": Condition(
        "table", 0.15, 1 / 3, 3, None,
        "the resolution", "measure it on small beads",
    ),
    "threshold": Condition(
        "table", 0.1, 0.1, 0.9, 0.3,
        "the threshold", "calibrate it on wholly labelled filaments",
    ),
    "label_fraction": Condition(
        "table", 0, 0.02, 1, None,
        "the labelling", "measure it on wholly labelled filaments",
    ),
    "false_islands": Condition(
        "table", 0.15, 0, 20, 1,
        "false islands", "count the islands of aged filaments",
    ),
    # The yardstick is the resolution.
    "detection_limit": Condition(
        "selection", 0.7, 0, 4, 1,
        "discarded spots", "list every island's length, or give the detection limit",
    ),
    # The yardstick is the widest spread that the filaments' lengths allow, and at most 1.
    "age_spread": Condition(
        "selection", 1, 0, 1, 0.5,
        "the filaments' ages", "give each filament's length, or its own growth time",
    ),
    # The share of the `age_spread` that passes before the oldest filament of the table is born.
    "first_birth": Condition(
        "selection", 0.2, 0, 0.7, 1,
        "the first birth", "note when each filament appears, and give its own growth time",
    ),
    # The yardsticks of these two are the mean of the lengths, and their standard deviation.
    "seed_length": Condition(
        "selection", 1, 0, 1, 1,
        "the seeds", "measure each filament's seed and subtract it, or add a second growth time",
    ),
    "length_scatter": Condition(
        "selection", 2, 0.02, 2, 1,
        "the scatter of the seeds", "measure each filament's seed and subtract it",
    ),
    "speed_scatter": Condition(
        "selection", 0.05, 0, 1, 0.2,
        "differences in growth speed", "track some filaments as they grow",
    ),
}  # fmt: skip

FACTORS = ("concentration", "phosphate", "binder")
"""These conditions multiply the concentrations that are stated."""
PYRENE_NAMES = ("pyrene_weight_atp", "pyrene_weight_adp_pi", "pyrene_weight_adp")
"""The three parameters that the one condition `pyrene_weights` stands for."""


def conditions_of(owner: str) -> tuple[str, ...]:
    return tuple(name for name, condition in CONDITIONS.items() if condition.owner == owner)


def key_for(name: str) -> str:
    """Return the key by which users make a parameter free or uncertain."""
    return "pyrene_weights" if name in PYRENE_NAMES else name
