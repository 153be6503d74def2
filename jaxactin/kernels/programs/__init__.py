"""Whole kernels. Each is resumable, and does a bounded amount of work per call."""
