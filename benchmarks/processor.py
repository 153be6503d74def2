"""Naming the processor, on which every ratio over C depends."""

import itertools
from pathlib import Path


def processor() -> str:
    """A virtual machine may hide the name, so the family and the model are given too."""
    lines = itertools.takewhile(str.strip, Path("/proc/cpuinfo").read_text().splitlines())
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    name, family, model = (facts.get(key, "?") for key in ("model name", "cpu family", "model"))
    return f"{name}, family {family}, model {model}"
