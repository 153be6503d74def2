"""A run as a JAX function of its rates: the interface, its differences, and the host's part."""
