"""JAX's threads do not survive a fork, so a forked child that used them would wait for ever."""

import os
import sys

_has_lost_threads = False


def _note_fork() -> None:
    global _has_lost_threads
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_lost_threads = bool(getattr(bridge, "_backends", None))


def refuse_if_forked() -> None:
    if _has_lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang. Start workers with "
            "spawn instead, as in multiprocessing.get_context('spawn').Pool(). simulate and sweep "
            "use every core without a pool"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
