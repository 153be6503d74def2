"""What a reader must be told of the fit as a whole: misfits, rivals and a failure to converge."""

from collections.abc import Iterator

from fitting._layout import FitLayout
from fitting._statistics.goodness import POOR_FIT
from fitting._statistics.problem import Solution


def of_misfit(solution: Solution, p_goodness: float | None, has_poor_file: bool) -> list[str]:
    """Name each prior that the data contradict. A file that fits poorly speaks for itself."""
    complaints = [
        f"The best fit does not describe the data with {block.owner} as it is given "
        f"(p = {misfit.p:.1g}), even within its error. Check it, or make it free."
        for block, misfit in zip(solution.objective.blocks, solution.misfits, strict=True)
        if isinstance(block.owner, str) and misfit is not None and misfit.is_poor
    ]
    if p_goodness is not None and p_goodness < POOR_FIT and not (complaints or has_poor_file):
        complaints.append(
            f"The best fit does not describe the data as a whole (p = {p_goodness:.1g}), although "
            "no one file stands out. Check the conditions, and the rates that are held."
        )
    return complaints


def of_search(layout: FitLayout, solution: Solution, is_determined: bool) -> Iterator[str]:
    profiles = solution.profiles.values() if is_determined else ()
    rivals = [rival for profile in profiles if (rival := profile.rival)]
    for distance, x in sorted(rivals, key=lambda rival: rival[0])[:1]:
        where = ", ".join(
            f"{layout.labels[axis]} = {layout.parameters.all[axis].value(x[axis]):.2g}"
            for axis in solution.profiles
        )
        yield (
            f"There is a second, separate fit near {where}, with a chi-square higher by "
            f"{distance**2:.2g}. Choosing between the two leans on the errors being as assumed."
        )
    for problem in solution.convergence_problems:
        yield f"The fit did not converge: {problem}. Try another seed, or free fewer rates."
