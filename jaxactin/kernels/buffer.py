"""One exact event at an end whose buffer has phosphate, or a protein that binds the end.

With random release, the phosphate of each cleaved protomer comes and goes by itself. So a protomer
keeps only its next change in its `release` clock: a release at t is stored as t, and a rebinding as
-t. While the protomer is covered, nothing depends on it, and that clock may fall into the past.
Once it is the tip again, it catches up, one change at a time, while the time stands still.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import LONG_AGO, NEVER, PhasedReaction, Protomer, Rates
from jaxactin.kernels.tip import (
    ATTACH_ADP,
    ATTACH_ATP,
    DETACH,
    NOTHING,
    RELEASE,
    SWITCH,
    Draws,
    Segment,
)

_SETTLED_FOLDS = 50.0


def is_adp(release: Array) -> Array:
    return release < 0


def next_change(release: Array) -> Array:
    """Return when the phosphate next comes or goes. The seed binds none."""
    return jnp.where(release == LONG_AGO, NEVER, abs(release))


def next_cycle(rates: Rates, release: Array, *draws: Array) -> tuple[Array, Array]:
    """Return a covered protomer's next rebinding, and the release after that."""
    after_release = rates.rebinding.clock(release, release, draws[0])
    rebinding = jnp.where(is_adp(release), next_change(release), after_release)
    return rebinding, rates.release.clock(rebinding, rebinding, draws[1])


class BufferedEnd(NamedTuple):
    """It has the methods of `tip.FreeEnd`."""

    rates: Rates
    segment: Segment
    bound: Any = None

    def given(self, bound: Array | None) -> "BufferedEnd":
        return self._replace(bound=bound)

    def _thresholds(self, tip: Protomer, is_cleaved: Array | bool) -> list[Array]:
        """Return the running sums of the rates of all events, in the order of `next_event`."""
        segment, buffer, (off_atp, off_adp_pi, off_adp) = (
            self.segment,
            self.segment.buffer,
            self.rates.off,
        )

        def by_binder(if_bound: Array, if_free: Array | float) -> Array:
            return jnp.where(self.bound, if_bound, if_free)

        def by_state(atp: Array | float, adp_pi: Array | float, adp: Array) -> Array:
            return jnp.where(is_cleaved, jnp.where(is_adp(tip.release), adp, adp_pi), atp)

        attaching = by_binder(buffer.on_factor, 1.0)
        rebinding = jnp.where(tip.release == LONG_AGO, 0, buffer.saturation)
        sums = [attaching * segment.on_atp]
        for rate in (
            attaching * segment.on_adp,
            by_binder(buffer.off_factor, 1.0) * by_state(off_atp, off_adp_pi, off_adp),
            by_binder(buffer.unbinding, buffer.binding),
            by_binder(buffer.tip_release, self.rates.tip_release) * by_state(0.0, 1.0, rebinding),
        ):
            sums.append(sums[-1] + rate)
        return sums

    def next_time(self, time: Array, tip: Protomer, draw: Array) -> Array:
        """The total rate changes as the tip is cleaved. Its own next change is an event too."""
        as_atp, as_cleaved = self._thresholds(tip, False)[-1], self._thresholds(tip, True)[-1]
        cleaved_at, wait = jnp.maximum(time, tip.cleave), draw.astype(jnp.float64)
        left = wait - as_atp * (cleaved_at - time)
        start, wait, total = (
            jnp.where(left < 0, *pair)
            for pair in ((time, cleaved_at), (wait, left), (as_atp, as_cleaved))
        )
        at_the_end = start + wait / jnp.maximum(total, 1 / NEVER)
        return jnp.minimum(at_the_end, jnp.maximum(next_change(tip.release), time))

    def next_event(self, time: Array, tip: Protomer, draw: Array) -> Array:
        """RELEASE stands for a rebinding as well."""
        *thresholds, total = self._thresholds(tip, tip.cleave <= time)
        kinds, event = (ATTACH_ATP, ATTACH_ADP, DETACH, SWITCH), jnp.int32(RELEASE)
        for kind, threshold in reversed(list(zip(kinds, thresholds, strict=True))):
            event = jnp.where(draw * total < threshold, kind, event)
        event = jnp.where(next_change(tip.release) <= time, RELEASE, event)
        return jnp.where(time <= self.segment.stop, event, NOTHING)

    def _after_change(self, time: Array, tip: Protomer, draw: Array) -> tuple[Array, Array]:
        """Return a time after the tip's next change, and whether it has its phosphate then."""
        return changed_at(time, tip), is_adp(tip.release)

    def changed_protomer(self, event: Array, time: Array, tip: Protomer, draws: Draws) -> Protomer:
        """Return the protomer that attaches, or the tip after its phosphate has come or gone."""
        rates, is_new, is_atp = self.rates, event != RELEASE, event == ATTACH_ATP
        cleave = jnp.where(is_atp, rates.cleavage.clock(time, tip.cleave, draws.cleave), LONG_AGO)
        now, has_phosphate = self._after_change(time, tip, draws.cleave)
        release = rates.release.clock(jnp.where(is_atp, cleave, now), tip.release, draws.release)
        rebinding = rates.rebinding.clock(now, now, draws.release)
        has_phosphate = jnp.where(is_new, is_atp, has_phosphate)
        return Protomer(
            jnp.where(is_new, time, tip.birth),
            jnp.where(is_new, cleave, tip.cleave),
            jnp.where(has_phosphate, release, -rebinding),
        )


class UnwatchedEnd(BufferedEnd):
    """Where no record counts the phosphate, a tip catches up with all its changes at once.

    The chance that it has phosphate relaxes toward equilibrium at the sum of the two rates.
    """

    def _after_change(self, time: Array, tip: Protomer, draw: Array) -> tuple[Array, Array]:
        release, rebinding, since = self.rates.release, self.rates.rebinding, changed_at(time, tip)
        assert isinstance(release, PhasedReaction)

        def relax(number: Any, chance: Array) -> Array:
            lasting = jnp.minimum(time, release.stop[number]) - jnp.maximum(
                since, release.start[number]
            )
            total = release.rate[number] + rebinding.rate[number]
            settled = (rebinding.rate[number] / jnp.maximum(total, 1 / NEVER)).astype(jnp.float32)
            folds = jnp.clip(total * lasting, 0, _SETTLED_FOLDS).astype(jnp.float32)
            return settled + (chance - settled) * jnp.exp(-folds)

        chance = release.through_phases(relax, is_adp(tip.release).astype(jnp.float32))
        return time, jnp.exp(-draw) * (1 - 2.0**-24) < chance


def changed_at(time: Array, tip: Protomer) -> Array:
    """Return when an event really happened. A change that is caught up lies before the `time`."""
    return jnp.minimum(time, next_change(tip.release))
