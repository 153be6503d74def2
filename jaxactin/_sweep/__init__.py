"""Parameter sweeps: the study, its store, and the workers that fill it."""
