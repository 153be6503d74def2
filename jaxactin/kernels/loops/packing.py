"""Small arrays travel to and from a kernel as one, since each costs a call some microseconds."""

import dataclasses
import itertools
import math
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
_ShapeAndType = tuple[tuple[int, ...], np.dtype]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    """A tree of arrays of the type T, with its small leaves laid end to end."""

    words: jax.Array | NDArray[np.int64]
    """The small arrays, each value in an int64."""
    large: list[jax.Array]
    tree: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    small: tuple[_ShapeAndType | None, ...] = dataclasses.field(metadata={"static": True})
    """For each leaf its shape and type, or None if it is large."""

    def unpacked(self) -> T:
        words = self.words if isinstance(self.words, jax.core.Tracer) else np.array(self.words)
        large, start = iter(self.large), 0
        leaves: list[jax.Array | NDArray[np.generic]] = []
        for kind in self.small:
            if kind is None:
                leaves.append(next(large))
                continue
            shape, dtype = kind
            part = words[start : (start := start + math.prod(shape))].reshape(shape)
            leaves.append(part.view(dtype) if dtype.itemsize == 8 else part.astype(dtype))
        return jax.tree.unflatten(self.tree, leaves)


def packed(value: T, most: int) -> Packed[T]:
    """Arrays of up to `most` values count as small. Floats must have 64 bits."""
    leaves, tree = jax.tree.flatten(value)
    is_small = [leaf.size <= most for leaf in leaves]
    words = [
        leaf.ravel().view(np.int64) if leaf.dtype.itemsize == 8 else leaf.ravel().astype(np.int64)
        for leaf in itertools.compress(leaves, is_small)
    ]
    traced = not all(type(word) is np.ndarray for word in words)
    return Packed(
        (jnp if traced else np).concatenate(words),
        [leaf for leaf, small in zip(leaves, is_small, strict=True) if not small],
        tree,
        tuple(
            (x.shape, x.dtype) if small else None for x, small in zip(leaves, is_small, strict=True)
        ),
    )
