"""The computer that a run is on: devices, limits, threads and compiled kernels."""
