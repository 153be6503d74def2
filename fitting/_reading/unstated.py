"""What a file leaves unsaid and only the experimenter knows, asked for in one refusal."""

import contextlib
import json
import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from fitting._reading.cells import listed
from jaxactin import InputError

Form = Literal["python", "command", "toml"]
"""How the caller gives options: as keywords, on the command line or in an experiments file."""


class Missing(NamedTuple):
    """One fact that a file does not state, and the option that would state it."""

    source: str
    fact: str
    option: str
    example: str | float
    column: str | None = None
    """The column whose unit is missing, if the option is `units`."""
    is_of_experiment: bool = False
    """Whether the option belongs to the file's experiment, and not beside the file."""


class UnstatedError(InputError):
    """Some files lack facts that must not be guessed.

    Attributes:
        missing: The facts that the message asks for.
        of_experiment: Further facts that are missing unless the file's experiment states them.
    """

    missing: Sequence[Missing] = ()
    of_experiment: Sequence[Missing] = ()


def refusal(
    missing: Sequence[Missing], form: Form = "python", of_experiment: Sequence[Missing] = ()
) -> UnstatedError:
    """Return the error that names every missing fact. Files that lack the same are named once."""
    by_source: dict[str, dict[tuple[str, str | None], Missing]] = {}
    for one in missing:
        by_source.setdefault(one.source, {}).setdefault((one.option, one.column), one)
    sources_by_question: dict[str, list[str]] = {}
    for source, of_source in by_source.items():
        question = _question(list(of_source.values()), form)
        sources_by_question.setdefault(question, []).append(source)
    error = UnstatedError(
        ". Also, ".join(
            f"{listed(sources)} {'does' if len(sources) == 1 else 'do'} not state {question}"
            for question, sources in sources_by_question.items()
        )
    )
    error.missing, error.of_experiment = missing, of_experiment
    return error


@contextlib.contextmanager
def asking_in(form: Form, *, has_experiment: bool = True) -> Iterator[None]:
    """Word any such refusal for this kind of caller."""
    try:
        yield
    except UnstatedError as error:
        missing = error.missing if has_experiment else [*error.missing, *error.of_experiment]
        raise refusal(missing, form) from None


def _question(missing: Sequence[Missing], form: Form) -> str:
    facts = [one.fact for one in missing]
    if len(facts) > 1:
        facts[-1] = f"and {facts[-1]}"
    place = {
        "python": "these keywords",
        "command": "these options",
        "toml": "these keys to its [[experiment.data]], each on a line of its own",
    }
    return (
        f"{'; '.join(facts)}. Add {place[form]}, with your own values in place of the examples: "
        + _options(missing, form)
    )


def _options(missing: Iterable[Missing], form: Form) -> str:
    options: dict[str, Any] = {}
    for one in missing:
        if one.is_of_experiment and form != "command":
            continue
        if one.column is None:
            options[one.option] = one.example
        else:
            options.setdefault(one.option, {})[one.column] = one.example
    separator = {"python": ", ", "command": " ", "toml": "; "}[form]
    return separator.join(written(name, value, form) for name, value in options.items())


def written(option: str, value: Any, form: Form) -> str:
    """Return an option as this kind of caller types it."""
    if form == "python":
        return f"{option}={json.dumps(value, ensure_ascii=False)}"
    if form == "command":
        if isinstance(value, dict):
            value = ",".join(f"{name}={item}" for name, item in value.items())
        return f"--{option.replace('_', '-')} {shlex.quote(str(value))}"
    if isinstance(value, dict):
        pairs = ", ".join(f"{name} = {json.dumps(item)}" for name, item in value.items())
        return f"{option} = {{ {pairs} }}"
    return f"{option} = {json.dumps(value)}"
