__version__ = "0.4.0"

FORMAT_VERSION = 2
SWEEP_FORMAT_VERSION = 5
FIT_FORMAT_VERSION = 4
"""Of stored runs, sweeps and fits. Every earlier version must keep opening."""
