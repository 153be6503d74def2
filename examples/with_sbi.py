"""A posterior for simulated caps, by sbi. Install that, and run this from the repository."""

import numpy as np
import torch
from sbi.inference import NPE
from sbi.utils import BoxUniform

import fitting
import jaxactin as ja

NAMES = ["cap_length", "n_islands"]
measured = fitting.read_measurements("examples/caps.csv").table[:8]
observed = np.log(measured[NAMES].mean().to_numpy())


def simulator(parameters, seed=0):
    rho_c, omega_c = 10.0 ** np.asarray(parameters, float).T
    points = {"rho_c": rho_c, "omega_c": omega_c}
    runs = ja.sweep(ja.Model.two_state(), points, paired=True, n_filaments=8, seed=seed)
    means = runs[NAMES].isel(time=0).mean("filament")
    return np.log(means.to_dataarray().values.T)


box = BoxUniform(torch.tensor([-4.0, -1.0]), torch.tensor([0.0, 0.0]))
theta = box.sample((20_000,))
x = torch.as_tensor(simulator(theta.numpy()), dtype=torch.float32)
inference = NPE(box).append_simulations(theta, x)
inference.train()
draws = inference.build_posterior().sample((1000,), x=torch.tensor(observed, dtype=torch.float32))
print(np.quantile(10 ** draws.numpy(), [0.025, 0.5, 0.975], axis=0))
