"""Pure JAX kernels. Filaments lie along the last axis of every array, one to a lane.

The modules here are the physics. `programs` strings them into kernels, and `loops` holds all that
differs between a CPU and a GPU.
"""
