"""Run every experiment."""

import importlib

from experiments import NAMES, published_data, shared

options = published_data.add_paths(shared.parser()).parse_args()
for name in NAMES:
    outcome = importlib.import_module(f"experiments.{name}").run(options.small)
    shared.write(name, outcome, options.output)
published_data.write_given(options)
