"""From a run's arguments to its arrays.

    job -> ensemble or pools -> schedule -> plan -> engine -> batch -> legs -> the kernels

A few words have one meaning throughout:

- A *phase* is a step of a `Protocol`, with one concentration.
- A *segment* is a part of a run that one method serves at one attachment rate.
- A *lane* simulates one end of one filament. Lanes with the same rates and segments are of the
  same *variant*.
- A *plan* holds lanes that go through the same sequence of methods, and so can share a *batch*.
- A *leg* is one kernel's share of a batch, and a *stint* is one call's share of a leg.
- A *workspace* is the memory in which one thread runs its batches. There, a batch is *lattices*.
"""
