"""The closed forms of Li, Lipowsky and Kierfeld, as printed.

They hold for fast growth and small rho_c. Use them for comparison, never for fitting: inverted,
they make omega_c 12% too large at rho_c = 0.01.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from jaxactin._arguments.units import converted
from jaxactin._errors import InputError
from jaxactin._model import Model, checked_model, positive_growth

__all__ = [
    "AsymptoticMeans",
    "airy_tip_distribution",
    "asymptotic_means",
    "cleavage_threshold",
    "critical_concentration",
    "fast_growth_tip_distribution",
    "island_distribution",
    "island_scaling_function",
    "relaxation_time",
    "vectorial_tip_distribution",
]


class AsymptoticMeans(NamedTuple):
    """The paper's N_T, mean k, I, I_1, P_1,D* and J_c."""

    cap_length: float
    tip_length: float
    n_islands: float
    n_single_islands: float
    cleaved_tip: float
    """As printed. The paper's own recursion gives rho omega / (J - omega), about twice this."""
    cleavage_flux: float


def _positive(model: Model, *names: str) -> None:
    for name in names:
        if getattr(checked_model(model), name) == 0:
            raise InputError(f"this formula needs {name} above 0, and the model has {name}=0")


def _growth_ratio(model: Model, concentration: float) -> float:
    _positive(model, "omega_c", "rho_c")
    return positive_growth(model, concentration) / model.omega_c


def _at_least(minimum: int, name: str, values: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(converted(name, values, "protomers"), np.float64)
    if not np.all(np.isfinite(array) & (array >= minimum)):
        raise InputError(f"{name} must be finite and {minimum} or more, got {array.min():g}")
    return array


def critical_concentration(model: Model) -> float:
    """Return C_T,g in µM, above which an ATP tip grows.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> round(critical_concentration(model), 3)
        0.121
    """
    _positive(model, "k_on")
    return model.omega_off_atp / model.k_on


def cleavage_threshold(model: Model) -> float:
    """Return C_T,c in µM, above which growth outruns a single cleavage front.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> round(cleavage_threshold(model), 3)
        0.147
    """
    return critical_concentration(model) + model.omega_c / model.k_on


def relaxation_time(model: Model) -> float:
    """Return 1 / (omega_c sqrt(rho_c)), in seconds.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> round(relaxation_time(model), 1)
        33.3
    """
    _positive(model, "omega_c", "rho_c")
    return 1 / (model.omega_c * math.sqrt(model.rho_c))


def asymptotic_means(model: Model, concentration: float = 1.0) -> AsymptoticMeans:
    """Return the steady-state means for fast growth.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> round(asymptotic_means(model, 1).n_islands)
        34
    """
    ratio, root = _growth_ratio(model, concentration), math.sqrt(model.rho_c)
    factor = math.sqrt(math.pi / 2)
    return AsymptoticMeans(
        cap_length=factor * ratio / root,
        tip_length=factor * math.sqrt(ratio) / root,
        n_islands=ratio,
        n_single_islands=factor * ratio * root,
        cleaved_tip=model.rho_c / (2 * ratio),
        cleavage_flux=ratio * model.omega_c,
    )


def _log_scaled_airy(x: Any) -> Any:
    """log(Ai(x) exp(2/3 x^1.5)). SciPy gives up on the large arguments that small rho_c makes."""
    large = np.maximum(x, 1e3)
    series = -np.log(4 * math.pi * np.sqrt(large)) / 2 - 5 / (48 * large**1.5)
    return np.where(x > 1e3, series, np.log(special.airye(np.minimum(x, 1e3))[0]))


def airy_tip_distribution(model: Model, concentration: float, sizes: ArrayLike) -> NDArray[Any]:
    """Return p_k = P_k - P_(k+1) from the continuum solution, at tip lengths `sizes`.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> airy_tip_distribution(model, 1, sizes=[10, 70]).round(4).tolist()
        [0.0033, 0.01]
    """
    ratio, rho = _growth_ratio(model, concentration), model.rho_c
    a, b = 2 * (1 - rho - ratio) / (1 - rho + ratio), 2 * rho / (1 - rho + ratio)
    origin = b ** (-2 / 3) * a**2 / 4

    def reach(k: NDArray[np.float64]) -> Any:
        shift = b ** (1 / 3) * k
        x = origin + shift
        # x^1.5 - origin^1.5, without subtracting two huge numbers
        roots = np.maximum(np.sqrt(x) + math.sqrt(origin), 1e-300)
        rise = shift * (x + np.sqrt(x * origin) + origin) / roots
        return np.exp(-a * k / 2 - 2 / 3 * rise + _log_scaled_airy(x) - _log_scaled_airy(origin))

    k = _at_least(0, "sizes", sizes)
    return reach(k) - reach(k + 1)


def fast_growth_tip_distribution(
    model: Model, concentration: float, sizes: ArrayLike
) -> NDArray[Any]:
    """Return the Rayleigh distribution that the Airy solution tends to for J far above omega_c.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> fast_growth_tip_distribution(model, 1, sizes=[10, 70]).round(4).tolist()
        [0.0029, 0.01]
    """
    scale, k = model.rho_c / _growth_ratio(model, concentration), _at_least(0, "sizes", sizes)
    return k * scale * np.exp(-(k**2) * scale / 2)


def vectorial_tip_distribution(
    model: Model, concentration: float, sizes: ArrayLike
) -> NDArray[Any]:
    """Return the geometric p_k at rho_c = 0, below the cleavage threshold.

    Examples:
        >>> vectorial_tip_distribution(Model(rho_c=0), 0.13, sizes=[0, 1]).round(2).tolist()
        [0.64, 0.23]
    """
    growth = positive_growth(model, concentration)
    if model.rho_c != 0 or growth >= model.omega_c:
        raise InputError(
            f"this formula needs rho_c=0 and concentration below {cleavage_threshold(model):g}"
        )
    ratio = growth / model.omega_c
    return (1 - ratio) * ratio ** _at_least(0, "sizes", sizes)


def island_scaling_function(x: ArrayLike) -> NDArray[Any]:
    """Return 2^(-3/2) D_-3(x / sqrt 2) exp(x² / 8), which falls off as x^-3.

    Examples:
        >>> island_scaling_function([0, 10]).round(4).tolist()
        [0.2216, 0.0009]
    """
    z = _at_least(0, "x", x) / math.sqrt(2)
    near, far = np.minimum(z, 30), np.maximum(z, 30)
    mills = math.sqrt(math.pi / 2) * special.erfcx(near / math.sqrt(2))
    # The closed form cancels to nothing at large z, where the asymptotic series takes over.
    series = np.polynomial.polynomial.polyval(far**-2, [1, -6, 45, -420, 4725]) * far**-3
    return 2**-1.5 * np.where(z < 30, ((1 + near**2) * mills - near) / 2, series)


def island_distribution(model: Model, concentration: float, sizes: ArrayLike) -> NDArray[Any]:
    """Return I_k from the scaling function, at island lengths `sizes`.

    Examples:
        >>> model = Model(rho_c=0.01)
        >>> island_distribution(model, 1, sizes=[1, 10]).round(2).tolist()
        [4.26, 1.2]
    """
    ratio, scale = _growth_ratio(model, concentration), math.sqrt(2 * model.rho_c)
    return 4 * ratio * scale * island_scaling_function(scale * (_at_least(1, "sizes", sizes) - 1))
