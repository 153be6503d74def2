__version__ = "0.5.0"

FORMAT_VERSION = 2
SWEEP_FORMAT_VERSION = 5
FIT_FORMAT_VERSION = 5
"""Of stored runs, sweeps and fits. Every earlier version must keep opening."""
