__version__ = "0.4.0"

FORMAT_VERSION = 1
SWEEP_FORMAT_VERSION = 3
"""Of stored runs and fits, and of sweeps. Every earlier version must keep opening."""
