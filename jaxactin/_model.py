"""The rate constants of a filament."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

from jaxactin._arguments import checks
from jaxactin._arguments.units import PROTOMER_NM
from jaxactin._errors import InputError
from jaxactin._science.observables import QUANTITIES

_FASTEST_RATE = 1e12
_HIGHEST_ORDER = 20
_THERMAL_ENERGY = 4.1
"""kT at room temperature, in pN nm."""
_POINTED_END_OF_ACTIN = {
    "k_on_pointed": 1.3,
    "k_on_adp_pointed": 0.14,
    "omega_off_atp_pointed": 0.8,
    "omega_off_adp_pi_pointed": 0.02,
    "omega_off_adp_pointed": 0.25,
}
"""From Fujiwara et al. (2007)."""
POINTED_FIELDS = tuple(_POINTED_END_OF_ACTIN)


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
        k_on_pointed: As `k_on`, at the pointed end. That end is inert while its five rates are 0.
        k_on_adp_pointed: As `k_on_adp`, at the pointed end.
        omega_off_atp_pointed: As `omega_off_atp`, at the pointed end.
        omega_off_adp_pi_pointed: As `omega_off_adp_pi`, at the pointed end.
        omega_off_adp_pointed: As `omega_off_adp`, at the pointed end.
        k_nucleation: In a `ClosedPool`, filaments are born at k_nucleation C^nucleation_order µM
            per second, where C is the concentration of ATP monomers in µM.
        nucleation_order: See `k_nucleation`.
        phosphate_kd: In µM. An ADP protomer binds phosphate at its rate of release, times the
            buffer's `phosphate` over this.
        k_bind: At which the buffer's `binder` takes a free barbed end, in 1/(µM s).
        omega_unbind: At which it lets go.
        bound_on_factor: On both on-rates of a bound end. A capping protein has 0.
        bound_off_factor: On its off-rates.
        omega_r_tip_bound: In place of `omega_r_tip`, while the end is bound.

    Examples:
        >>> Model(rho_c=0.01).omega_c
        0.3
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
    k_on_pointed: float = 0.0
    k_on_adp_pointed: float = 0.0
    omega_off_atp_pointed: float = 0.0
    omega_off_adp_pi_pointed: float = 0.0
    omega_off_adp_pointed: float = 0.0
    k_nucleation: float = 0.0
    nucleation_order: float = 3.0
    phosphate_kd: float = 1500.0
    k_bind: float = 0.0
    omega_unbind: float = 0.0
    bound_on_factor: float = 0.0
    bound_off_factor: float = 0.0
    omega_r_tip_bound: float = 0.0

    def __post_init__(self) -> None:
        for name in FIELDS:
            units = QUANTITIES[name].units
            value = checks.number(name, getattr(self, name), units, maximum=highest_value(name))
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
        off = checks.number("omega_off_cleaved", omega_off_cleaved, "1/s", maximum=_FASTEST_RATE)
        return cls(
            k_on=k_on,
            omega_off_atp=omega_off_atp,
            omega_off_adp_pi=off,
            omega_off_adp=off,
            omega_c=omega_c,
            rho_c=rho_c,
            omega_r=0,
        )

    @classmethod
    def both_ends(cls, **rates: float) -> "Model":
        """Return a model whose pointed end has the rates of Fujiwara et al. (2007).

        Args:
            **rates: Any fields, which also override those of the pointed end.

        Examples:
            >>> Model.both_ends(k_nucleation=8e-9).k_on_pointed
            1.3
        """
        return cls(**_POINTED_END_OF_ACTIN | rates)

    def under_load(self, force: float) -> "Model":
        """Return the model of a filament whose barbed end pushes against a force, in pN.

        As in a Brownian ratchet, both of that end's on-rates fall by exp(-force 2.7 nm / kT), with
        kT = 4.1 pN nm.

        Examples:
            >>> round(Model().under_load(1.0).k_on, 2)
            6.0
        """
        factor = math.exp(-checks.number("force", force, "pN") * PROTOMER_NM / _THERMAL_ENERGY)
        slowed = {"k_on": factor * self.k_on, "k_on_adp": factor * self.k_on_adp}
        return type(self)(**stated_rates(self) | slowed)


FIELDS = tuple(field.name for field in fields(Model))
FIELDS_OF_FORMAT_1 = FIELDS[: FIELDS.index("k_on_adp")]
FIELDS_OF_FORMAT_2 = (*FIELDS_OF_FORMAT_1, "k_on_adp")
FIELDS_OF_FORMAT_3 = FIELDS[: FIELDS.index("phosphate_kd")]
"""Those that stored sweeps of earlier releases know, for their seeds and their checksums."""


def highest_value(name: str) -> float:
    """Return the most that a field may be, or anything else that can be varied."""
    if name == "nucleation_order":
        return _HIGHEST_ORDER
    if name.startswith(("rho", "adp_fraction")):
        return 1
    return (
        math.inf
        if name in ("concentration", "birth_time", "total_actin", "ends")
        else _FASTEST_RATE
    )


def has_pointed_end(model: Model) -> bool:
    return any(getattr(model, name) for name in POINTED_FIELDS)


def checked_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxactin.Model, got {model!r}")
    return model


def barbed_end_only(model: object) -> Model:
    """Return the model, unless it has anything that the theory leaves out."""
    model = checked_model(model)
    if has_pointed_end(model):
        raise InputError(
            "the theory describes the barbed end alone, and this model has a pointed end: set the "
            "pointed end's rates to 0, or use simulate"
        )
    if model.k_nucleation:
        raise InputError(
            "the theory describes one filament at a constant concentration, and this model "
            "nucleates: set k_nucleation to 0, or use simulate with a ClosedPool"
        )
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
    """Return those of an ATP, ADP-Pi and ADP tip at the barbed end."""
    return model.omega_off_atp, model.omega_off_adp_pi, model.omega_off_adp


def net_attachment(model: Model, concentration: float) -> float:
    """Return the paper's J: the growth rate while the tip is ATP."""
    return model.k_on * concentration - model.omega_off_atp


def positive_growth(model: Model, concentration: float) -> float:
    """Return J, checked for the theory, which describes only growing barbed ends."""
    concentration = checks.number("concentration", concentration, "µM")
    growth = net_attachment(barbed_end_only(model), concentration)
    if growth <= 0:
        raise InputError(
            f"the theory needs k_on * concentration above omega_off_atp={model.omega_off_atp:g}, "
            f"got concentration={concentration:g}: raise it, or use simulate"
        )
    return growth
