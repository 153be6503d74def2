"""The exact solution of the two-state master equations, and the paper's closed forms.

The master equations attach at the net rate J = k_on C - omega_off_atp and never detach. They drift
from the full model as cleaved tips become common, near the critical concentration above all.
"""

from jaxactin.theory import paper
from jaxactin.theory._datasets import steady_state, time_course
from jaxactin.theory._growth import growth_rate
from jaxactin.theory._steady import SteadyMeans, steady_means

__all__ = ["SteadyMeans", "growth_rate", "paper", "steady_means", "steady_state", "time_course"]
