"""Least squares, intervals and tests. Nothing here knows of actin.

`search` holds the one loop. Each of its rounds lays an `emulator` over the simulator's runs, weighs
the data into an `objective`, and reads the best fit and the `profiles` off that. Wherever one of
these conclusions leans on an unsure emulator, `design` asks for more runs, and the round is redone.

A point `x` holds one coordinate for each parameter, which is usually a rate's logarithm. Nearly
everything takes many points at once, along a first axis, since that costs little more than one.
"""
