"""The model's observables, time scales and instruments, apart from how it is simulated."""
