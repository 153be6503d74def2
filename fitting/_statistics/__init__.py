"""Least squares, intervals and tests. Nothing here knows of actin.

Every stage takes values and returns one:

    emulate -> estimate_noise -> minimize -> estimate_errors -> scan -> profile

`inference` is the one place that loops over them. It asks a simulator for more runs wherever a
conclusion leans on an unsure emulator, and then starts again from the runs alone, so no result can
rest on a point that was judged with other data or weights.

A point `x` holds one coordinate for each parameter, which is usually a rate's logarithm.
"""
