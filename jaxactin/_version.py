__version__ = "0.4.0"

FORMAT_VERSION = 1
FIT_FORMAT_VERSION = SWEEP_FORMAT_VERSION = 4
"""Of stored runs, and of fits and sweeps. Every earlier version must keep opening."""
