"""The rates of many ends in each phase of their runs, with what their buffers add to those."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxactin._arguments.checks import ROUNDING
from jaxactin._science import ends
from jaxactin._science.ends import EndRates, Floats

NEEDS_RANDOM_RELEASE = (
    "phosphate can rebind only if its release is random, and rho_r is under 1: set rho_r to 1, or "
    "drop the phosphate"
)


class BufferRates(NamedTuple):
    """These are the fields of `kernels.tip.Buffer`."""

    saturation: Floats
    binding: Floats
    unbinding: Floats
    on_factor: Floats
    off_factor: Floats
    tip_release: Floats


def _switching(one_way: Floats, other_way: Floats) -> Floats:
    """Return how often per second something changes between two states."""
    return 2 * one_way * other_way / (one_way + other_way + 1e-300)


class Phases(NamedTuple):
    """Every array is over (end, phase)."""

    start: Floats
    rates: EndRates
    buffer: BufferRates

    @classmethod
    def of(cls, start: Floats, values: Mapping[str, Any], *, pointed: bool) -> "Phases":
        """The `values` are of all the model's fields, "phosphate" and "binder"."""
        values = {name: np.broadcast_to(value, start.shape) for name, value in values.items()}
        buffer = BufferRates(
            saturation=values["phosphate"] / np.maximum(values["phosphate_kd"], 1e-50),
            binding=values["k_bind"] * values["binder"] * (not pointed),
            unbinding=values["omega_unbind"],
            on_factor=values["bound_on_factor"],
            off_factor=values["bound_off_factor"],
            tip_release=values["omega_r_tip_bound"],
        )
        return cls(start, (ends.pointed_end if pointed else ends.barbed_end)(values), buffer)

    def at(self, index: Any) -> "Phases":
        buffer = BufferRates(*(column[index] for column in self.buffer))
        return Phases(self.start[index], self.rates.at(index), buffer)

    @property
    def may_be_bound(self) -> NDArray[np.bool_]:
        return np.logical_or.accumulate(self.buffer.binding > 0, axis=1)

    @property
    def is_plain(self) -> NDArray[np.bool_]:
        """Whether the end is sure to be free, and no phosphate rebinds."""
        return np.asarray(~self.may_be_bound & (self.buffer.saturation == 0))

    def largest(self, factor: Floats) -> Floats:
        """Return the larger of 1 and a factor of the binder's, wherever that may act."""
        return np.where(self.may_be_bound, np.maximum(factor, 1), 1)

    def smallest(self, factor: Floats) -> Floats:
        return np.where(self.may_be_bound, np.minimum(factor, 1), 1)

    def events_per_second(self, on: Floats, duration: Floats) -> Floats:
        """Return a bound, for ends that attach at the rate `on` while they are free."""
        rates, buffer = self.rates, self.buffer
        on, off = (
            on * self.largest(buffer.on_factor),
            rates.fastest_off * self.largest(buffer.off_factor),
        )
        n_sites = on.max(axis=1, keepdims=True) * duration[:, None]
        releasing = rates.omega_r * n_sites + np.maximum(rates.omega_r_tip, buffer.tip_release)
        rebinding = releasing * _switching(np.ones(1), buffer.saturation)
        total = np.maximum(on, off) + _switching(buffer.binding, buffer.unbinding) + rebinding
        return np.asarray(total.max(axis=1))

    @property
    def rebinds_cooperatively(self) -> NDArray[np.bool_]:
        is_cooperative = self.rates.rho_r < 1 - ROUNDING
        return np.asarray((self.buffer.saturation > 0).any(axis=1) & is_cooperative.any(axis=1))


def joined(parts: list[Phases]) -> Phases:
    """Put the ends one after another. They must have the same number of phases."""
    start, rates, buffers = zip(*parts, strict=True)
    return Phases(
        np.vstack(start),
        EndRates(*map(np.vstack, zip(*rates, strict=True))),
        BufferRates(*map(np.vstack, zip(*buffers, strict=True))),
    )
