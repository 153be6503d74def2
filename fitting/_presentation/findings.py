"""The values that a fit stores. `Fit` adds the methods, whose modules build on this one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

PRODUCT = "omega_c_sqrt_rho_c"
TESTS = {"rho_c": "p_random", "rho_r": "p_random_release"}
"""For each rho, the name of the p-value of its being 1."""
VECTORIAL_TESTS = {"rho_c": "p_vectorial", "rho_r": "p_vectorial_release"}
"""For each rho, the name of the p-value of its being 0."""
REACTIONS = {"rho_c": "cleavage", "rho_r": "release"}
MECHANISMS = tuple(
    f"{kind} {name}" for name in REACTIONS.values() for kind in ("random", "vectorial")
)
"""The two limits of each reaction, whose best fits a result keeps for its figure."""
SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Estimate:
    """A rate with its 95% interval.

    Attributes:
        estimate: The best fit.
        low: None where the data set no lower bound.
        high: None where they set no upper bound. A rho's interval may end at its limit, 1.
        fixed: Whether the value was given rather than fitted.
    """

    estimate: float
    low: float | None
    high: float | None
    fixed: bool = False

    def __str__(self) -> str:
        if self.fixed:
            return f"{self.estimate:.4g} (fixed)"
        return f"{self.estimate:<10.4g} 95%: {self.range}"

    @property
    def range(self) -> str:
        """The interval as text."""
        low, high = ("unbounded" if v is None else f"{v:.4g}" for v in (self.low, self.high))
        return f"{low} to {high}"


@dataclass(frozen=True)
class RatioEstimate(Estimate):
    """The ratio of a rate between two samples. `p` is that of a ratio of 1."""

    p: float = 1.0

    def __str__(self) -> str:
        return f"{super().__str__()}, p = {self.p:.2g}"


def column_of(mechanism: str) -> str:
    """Return the column of a fit's `comparison` that has the best fit under this mechanism."""
    return f"fitted_{mechanism.replace(' ', '_')}"


def ratio_label(ratio: Mapping[str, Any]) -> str:
    return f"{ratio['rate']} of {ratio['sample']} / {ratio['reference']}"


def sample_of(experiment: Mapping[str, Any]) -> str:
    """Return the sample of an entry of `experiments`. In earlier releases each was its own."""
    return str(experiment.get("sample", experiment["name"]))


def held_at(value: float) -> Estimate:
    return Estimate(value, value, value, fixed=True)


@dataclass(frozen=True, repr=False)
class Findings:
    """The docstring of `Fit` describes these. A new one needs a default, for stored fits."""

    parameters: dict[str, Estimate]
    identifiable: bool
    method: str
    warnings: list[str]
    description: list[str]
    p_random: float | None
    p_goodness: float | None
    chi_square: float
    minimum_growth_time: float | None
    model: dict[str, float]
    comparison: dict[str, list[Any]]
    region: dict[str, list[float]]
    p_random_release: float | None = None
    experiments: list[dict[str, Any]] = field(default_factory=list)
    undetermined: list[str] = field(default_factory=list)
    correlations: dict[str, dict[str, float]] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, float]] = field(default_factory=dict)
    uncertain: dict[str, float] = field(default_factory=dict)
    distributions: list[dict[str, Any]] = field(default_factory=list)
    statistical: dict[str, Estimate] = field(default_factory=dict)
    budget: dict[str, dict[str, float]] = field(default_factory=dict)
    converged: bool | None = None
    convergence_problems: list[str] = field(default_factory=list)
    poor_fit: bool = False
    profiles: list[dict[str, Any]] = field(default_factory=list)
    fragile_findings: dict[str, dict[str, float]] = field(default_factory=dict)
    held_rates: dict[str, dict[str, Any]] = field(default_factory=dict)
    stored_draws: dict[str, Any] = field(default_factory=dict)
    ratios: list[dict[str, Any]] = field(default_factory=list)
    best_controls: dict[str, dict[str, Any]] = field(default_factory=dict)
    assumptions: list[str] | None = None
    conditions: list[dict[str, Any]] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    power: dict[str, float] = field(default_factory=dict)
    power_with_errors: dict[str, float] = field(default_factory=dict)
    p_vectorial: float | None = None
    p_vectorial_release: float | None = None
