"""Pure JAX kernels. Filaments lie along the last axis of every array, one to a lane."""
