"""Kernel memory that a run has finished with. Fresh pages would cost the next run milliseconds."""

import threading
from collections.abc import Hashable
from typing import Any

import jax

_MOST_BYTES = 2**26

_spares: list[tuple[Hashable, Any, int]] = []
_lock = threading.Lock()


def take(key: Hashable) -> Any:
    with _lock:
        place = next((i for i, spare in enumerate(_spares) if spare[0] == key), None)
        return None if place is None else _spares.pop(place)[1]


def give(key: Hashable, memory: Any) -> None:
    size = sum(array.nbytes for array in jax.tree.leaves(memory))
    with _lock:
        _spares.append((key, memory, size))
        while sum(spare[2] for spare in _spares) > _MOST_BYTES:
            del _spares[0]
