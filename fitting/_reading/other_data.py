"""Data that look like a time course or a table of caps, and are neither: speeds and event times."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from jaxactin import InputError
from jaxactin._internal import plain

_SPEED = re.compile(
    r"speed|velocit|(growth|elongation|shrink\w*|(de)?polymeri[sz]ation)[ _]?rate|^rate\b"
    r"|(subunits?|protomers?|sub|[un]m) ?(/ ?|per )(s|sec|min)\b",
    re.IGNORECASE,
)
_EVENT_TIME = re.compile(
    r"(capping|binding|dwell|waiting|survival|event|life)[ _]?time|time[ _](to|until|of)[ _]",
    re.IGNORECASE,
)
_EVENT_FLAG = re.compile(r"censor|^(event|status|observed)$", re.IGNORECASE)


def is_speed(header: object) -> bool:
    return bool(_SPEED.search(plain(header)))


def is_event_flag(header: object) -> bool:
    return bool(_EVENT_FLAG.search(plain(header)))


def event_times_error(source: str) -> InputError:
    return InputError(
        f"{source} holds event times, one for each filament, which cannot be fitted as they are. "
        "Give the share of the ends that are bound at each time as a curve of bound, and the "
        "number of filaments with --filaments (n_filaments=). If some filaments were lost early, "
        "take the share from a Kaplan-Meier estimate, such as scipy.stats.ecdf gives"
    )


def refuse_by_headers(source: str, headers: Iterable[object]) -> None:
    """Name the kind of data, in a file that lacks the columns that the reader needs."""
    for header in headers:
        if is_speed(header):
            raise InputError(
                f"{source} holds speeds ({str(header).strip()[:60]!r}), which cannot be fitted as "
                "they are. Give the lengths that they came from to fit-curve (fit_curve), with the "
                "columns filament, concentration, time and length. Or enter each speed as a trace "
                "of two points: a length of 0 at time 0, and the speed times the duration at the "
                "end of the time for which it was measured"
            )
        if is_event_flag(header) or _EVENT_TIME.search(plain(header)):
            raise event_times_error(source)


def are_event_times(values: NDArray[np.float64], clocks: Iterable[NDArray[np.float64]]) -> bool:
    """Say whether a signal of 0 and 1 rather flags events, since no trace has regular frames."""
    if not np.isin(values, (0, 1)).all():
        return False
    for clock in clocks:
        steps = np.diff(clock)
        if (
            steps.size
            and np.mean(np.isclose(steps, np.median(steps), rtol=0.1) & (steps > 0)) > 0.75
        ):
            return False
    return True
