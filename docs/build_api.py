"""Write docs/api.md from the docstrings: `make docs`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fitting
import jaxactin as ja

PAGE = Path(__file__).with_name("api.md")


def _prose(documented: Any) -> str:
    text = inspect.cleandoc(documented.__doc__)
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"**\1**\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^    (    )?", lambda m: "  " if m[1] else "", text, flags=re.MULTILINE)


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _entry(name: str, member: Any) -> Iterator[str]:
    is_made_by_users = not inspect.isclass(member) or member in (
        ja.Model,
        ja.Protocol,
        ja.ClosedPool,
        fitting.Data,
        fitting.Experiment,
    )
    yield f"### {name}"
    if is_made_by_users:
        yield f"`{name.rpartition('.')[2]}{_signature(member)}`"
    yield _prose(member)
    for attribute in vars(member) if inspect.isclass(member) else ():
        method = getattr(member, attribute)
        if not attribute.startswith("_") and inspect.isroutine(method):
            yield from _entry(f"{name}.{attribute}", method)


def render() -> str:
    parts = ["# API reference", "Built from the docstrings by `make docs`."]
    for module in (ja, ja.plot, ja.theory, ja.theory.paper, fitting):
        parts += [f"## {module.__name__}", _prose(module)]
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                parts += _entry(name, member)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
