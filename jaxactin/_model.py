"""The rate constants of a filament."""

from dataclasses import dataclass, fields
from typing import Any, Self

from jaxactin import _checks
from jaxactin._observables import QUANTITIES

_FASTEST_RATE = 1e12


class _RemembersKeywords:
    """Keeps the names that the constructor was given, apart from the fields and their equality."""

    __slots__ = ("_stated",)
    _stated: tuple[str, ...]
    """It is missing after pickle protocols 0 and 1, which bypass `__new__`."""

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        instance = super().__new__(cls)
        object.__setattr__(instance, "_stated", tuple(keywords))
        return instance

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), dict.fromkeys(getattr(self, "_stated", ()))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


@dataclass(frozen=True, kw_only=True)
class Model(_RemembersKeywords):
    """The three-state model: each protomer is ATP, ADP-Pi or ADP. Frozen and validated.

    Attributes:
        k_on: Attachment of ATP monomers, in 1/(µM s).
        omega_off_atp: Detachment of an ATP tip, in 1/s like all other rates.
        omega_off_adp_pi: Detachment of an ADP-Pi tip.
        omega_off_adp: Detachment of an ADP tip.
        omega_c: Cleavage beside a cleaved neighbour.
        rho_c: Factor on omega_c beside an ATP neighbour: 1 is random cleavage, 0 vectorial.
        omega_r: Phosphate release beside an ADP neighbour.
        rho_r: Factor on omega_r beside any other neighbour.
        omega_r_tip: Added to the release rate while ADP-Pi is the tip.
        k_on_adp: Attachment of ADP monomers, in 1/(µM s), where the supply has any.
    """

    k_on: float = 11.6
    omega_off_atp: float = 1.4
    omega_off_adp_pi: float = 0.2
    omega_off_adp: float = 5.4
    omega_c: float = 0.3
    rho_c: float = 1.0
    omega_r: float = 0.003
    rho_r: float = 1.0
    omega_r_tip: float = 0.0
    k_on_adp: float = 2.9

    def __post_init__(self) -> None:
        for name in FIELDS:
            maximum = 1 if name.startswith("rho") else _FASTEST_RATE
            value = _checks.number(
                name, getattr(self, name), QUANTITIES[name].units, maximum=maximum
            )
            object.__setattr__(self, name, value)

    @classmethod
    def two_state(
        cls,
        *,
        k_on: float = k_on,
        omega_off_atp: float = omega_off_atp,
        omega_off_cleaved: float = omega_off_atp,
        omega_c: float = omega_c,
        rho_c: float = rho_c,
    ) -> "Model":
        """The paper's reduction: no release, and one off-rate for every cleaved protomer."""
        off = _checks.number("omega_off_cleaved", omega_off_cleaved, "1/s", maximum=_FASTEST_RATE)
        return cls(
            k_on=k_on,
            omega_off_atp=omega_off_atp,
            omega_off_adp_pi=off,
            omega_off_adp=off,
            omega_c=omega_c,
            rho_c=rho_c,
            omega_r=0,
        )


FIELDS = tuple(field.name for field in fields(Model))


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise _checks.InputError(f"model must be a jaxactin.Model, got {model!r}")
    return model


def stated_rates(model: Model) -> dict[str, float]:
    """Return the rates that the user has set, even those set to their default values."""
    rates = {name: getattr(model, name) for name in FIELDS}
    return {
        name: rate
        for name, rate in rates.items()
        if name in getattr(model, "_stated", ()) or rate != getattr(Model, name)
    }


def off_rates(model: Model) -> tuple[float, float, float]:
    return model.omega_off_atp, model.omega_off_adp_pi, model.omega_off_adp


def net_attachment(model: Model, concentration: float) -> float:
    """The paper's J: the growth rate while the tip is ATP."""
    return model.k_on * concentration - model.omega_off_atp


def positive_growth(model: Model, concentration: float) -> float:
    """J, checked for the theory, which describes only growing filaments."""
    concentration = _checks.number("concentration", concentration, "µM")
    growth = net_attachment(checked_model(model), concentration)
    if growth <= 0:
        raise _checks.InputError(
            f"the theory needs k_on * concentration above omega_off_atp={model.omega_off_atp:g}, "
            f"got concentration={concentration:g}: raise it, or use simulate"
        )
    return growth
