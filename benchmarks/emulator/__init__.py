"""Running on a CPU the very code that XLA makes for an H100.

`program` follows XLA's schedule and its buffers. `kernel` and `instructions` translate each PTX
kernel into C, which `machine` compiles and launches, one thread at a time. That leaves out ptxas,
the driver, CUDA graphs, streams and autotuning. All of it reads XLA's dumps, whose format changes
between releases, and stops at whatever it does not know.
"""
