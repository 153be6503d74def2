__version__ = "0.2.0"

FORMAT_VERSION = 1
"""Of stored runs, sweeps and fits. Raise it only together with a migration."""
