"""Where a site's clocks lie in the flat array that holds every lane's newest protomers."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxactin.kernels.protomer import Protomer

HEADROOM = 160
"""On a CPU, a ring holds at least its length less this many of the newest sites."""

_PADDING = 8
"""Between lanes, so that their tips do not all fall into the same few sets of a cache."""


class Ring(NamedTuple):
    sites: int
    """Per lane: a power of two."""
    clocks: int
    """Kept per site. With two, every birth reads as time 0."""

    @property
    def per_lane(self) -> int:
        return self.sites * self.clocks + _PADDING

    def place(self, site: Array) -> Array:
        lane = jnp.arange(site.shape[-1], dtype=jnp.int32)
        return (lane * self.per_lane + (site & (self.sites - 1)) * self.clocks).astype(jnp.uint32)

    def kept(self, protomer: Protomer) -> Sequence[Array]:
        return protomer[-self.clocks :]

    def protomer(self, kept: Sequence[Array]) -> Protomer:
        return Protomer(kept[0] if self.clocks == 3 else jnp.zeros_like(kept[0]), *kept[-2:])
