"""Deciding what is free, what is uncertain and what is exact."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import jaxactin as ja
from fitting._conditions import PYRENE_NAMES
from fitting._experiments import Experiment, has_phase_of
from fitting._parameters import conditions
from fitting._parameters.conditions import StatedErrors
from fitting._parameters.coordinates import Parameters
from fitting._parameters.parameter import Parameter
from fitting._parameters.rates import free_rate, held_rate
from fitting._parameters.samples import is_of_a_sample, ratios_to, sample_names
from jaxactin import InputError
from jaxactin._internal import FIELDS, is_rate, most_in_buffer, name_in


def _hints(rates: Mapping[str, float], experiment: Experiment) -> dict[str, float]:
    hints = {**rates, **experiment.model}
    hints = {key: hints[name_in(key)] for key in experiment.free if "@" in key} | hints
    if isinstance(pool := experiment.concentration, ja.ClosedPool):
        hints |= {"ends": pool.ends, "exchange_rate": pool.exchange_rate}
    return hints


def _can_act(name: str, experiment: Experiment, nucleates: bool) -> bool:
    supply = experiment.concentration
    if name.startswith("phosphate_kd"):
        return most_in_buffer(supply, "phosphate") > 0
    if "bind" in name or "bound" in name:
        return most_in_buffer(supply, "binder") > 0
    if name.startswith("k_on_adp"):
        exchanges_slowly = getattr(supply, "exchange_rate", math.inf) < math.inf
        has_adp_monomers = most_in_buffer(supply, "adp_fraction") > 0 or exchanges_slowly
        return has_adp_monomers or "exchange_rate" in experiment.free
    if "nucleation" in name:
        return nucleates and isinstance(supply, ja.ClosedPool)
    return True


def _held_rates(
    experiments: Sequence[Experiment],
    rates: Mapping[str, float],
    free: Sequence[str],
    errors: Mapping[str, float],
    are_exact: bool,
) -> Iterator[Parameter]:
    """Experiments that hold a rate of their own at the same value also share its error."""
    for name in dict.fromkeys([*rates, *(key for e in experiments for key in e.model)]):
        users: dict[float | None, list[int]] = {}
        for number, experiment in enumerate(experiments):
            is_free = name in experiment.free or (name in free and name not in experiment.model)
            nucleates = bool(_hints(rates, experiment)["k_nucleation"])
            nucleates |= "k_nucleation" in (*free, *experiment.free)
            has_it = name in (*rates, *experiment.model) and has_phase_of(experiment, name)
            if (
                has_it
                and not is_free
                and (errors.get(name) or _can_act(name, experiment, nucleates))
            ):
                users.setdefault(experiment.model.get(name), []).append(number)
        for own, numbers in users.items():
            value, owners = (rates[name], ()) if own is None else (own, tuple(numbers))
            if rate := held_rate(name, value, errors, are_exact=are_exact):
                yield rate._replace(experiments=owners)


def _free_rates(
    experiments: Sequence[Experiment], rates: Mapping[str, float], free: Sequence[str]
) -> Iterator[Parameter]:
    for name in free:
        if all(name in (*experiment.free, *experiment.model) for experiment in experiments):
            raise InputError(
                f"every experiment has its own {name}, so none shares it: drop it from the free "
                "rates at the top"
            )
    free_anywhere = {*free, *(name for experiment in experiments for name in experiment.free)}
    of_phases = sorted(key for key in free_anywhere if "@" in key)
    order = sorted(
        (*FIELDS, *of_phases, "ends", "exchange_rate"), key=lambda name: not name.startswith("rho")
    )

    def parameter(name: str, hints: Mapping[str, float]) -> Parameter:
        rho = name_in(name).replace("omega", "rho")
        may_be_a_front = "omega" in name and (rho in free_anywhere or hints.get(rho, 1) < 1)
        return free_rate(name, hints[name], may_be_a_front)

    yield from (parameter(name, rates) for name in order if name in free)
    samples, users = sample_names(experiments), dict[tuple[str, str | int], list[int]]()
    for number, experiment in enumerate(experiments):
        for name in (name for name in order if name in experiment.free):
            owner = samples[number] if is_of_a_sample(name) else number
            users.setdefault((name, owner), []).append(number)
    for (name, _), numbers in users.items():
        hinting = max(numbers, key=lambda number: name in experiments[number].model)
        own = parameter(name, _hints(rates, experiments[hinting]))
        yield own._replace(experiments=tuple(numbers))


def _with_shared_dye(of_files: Sequence[Parameter]) -> list[Parameter]:
    """The pyrene weights belong to the dye, so files that say the same of them share them."""
    places: dict[Parameter, tuple[int, ...]] = {}
    for weight in (parameter for parameter in of_files if parameter.name in PYRENE_NAMES):
        anywhere = weight._replace(experiments=(), files=())
        places[anywhere] = places.get(anywhere, ()) + weight.files
    others = [parameter for parameter in of_files if parameter.name not in PYRENE_NAMES]
    return others + [weight._replace(files=files) for weight, files in places.items()]


def choose_parameters(
    experiments: Sequence[Experiment],
    of_files: Sequence[Parameter],
    are_runs: Sequence[bool],
    stated_rates: Mapping[str, float],
    free: Sequence[str],
    stated_errors: StatedErrors,
    exact_rates: bool,
    reference: str | None,
    usual_errors: Mapping[str, float],
) -> Parameters:
    """Add the rates and the samples' conditions to those `of_files`.

    `are_runs` says for each experiment whether all its data are runs of jaxactin's.
    `usual_errors` are the widths of the priors of rates that are free without the user's asking.
    """
    rates = dataclasses.asdict(ja.Model()) | dict(stated_rates)
    rates |= {key: rates.get(key, rates[name_in(key)]) for key in free}
    for experiment in experiments:
        has_free_rho = any(name_in(key) == "rho_r" for key in (*free, *experiment.free))
        if has_free_rho and most_in_buffer(experiment.concentration, "phosphate"):
            raise InputError(
                "phosphate can rebind only if its release is random, so rho_r cannot be free: hold "
                "it at 1, or leave out the experiments with phosphate"
            )
    for name in sorted(stated_errors.given.keys() & set(free)):
        raise InputError(f"uncertain names {name}, which is free as well: drop it from one of them")
    are_exact = exact_rates or not stated_errors.has_defaults(all(are_runs))
    chosen = [
        rate.usually_within(usual_errors[rate.name]) if usual_errors.get(rate.name) else rate
        for rate in _free_rates(experiments, rates, free)
    ]
    chosen += _held_rates(experiments, rates, free, stated_errors.given, are_exact)
    for number, experiment in enumerate(experiments):
        for stated in conditions.of_sample(experiment):
            sample = stated_errors.parameter(
                stated, experiment.free, experiment.uncertain, are_runs[number]
            )
            chosen.append(sample._replace(experiments=(number,)))
    chosen += _with_shared_dye(of_files)

    present = {p.key for p in chosen if not (p.is_free and is_rate(p.name))}
    for name, error in stated_errors.given.items():
        if name not in present and (error or not is_rate(name)):
            raise InputError(
                f"uncertain names {name}, which applies to none of these data: drop it"
            )
    varied, notes = [parameter for parameter in chosen if parameter.error != 0], list[str]()
    return Parameters(
        varied,
        [parameter for parameter in chosen if parameter.error == 0],
        experiments,
        rates,
        list(ratios_to(reference, experiments, varied, notes)),
        notes,
    )
