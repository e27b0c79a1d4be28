"""Find the state that a flow began from, by gradient descent through ``solver.stepper``."""

import torch
from torch import Tensor

import nstagger

solver = nstagger.load("periodic")
stepper = solver.stepper.requires_grad_(False)
start = solver.problem.sample(1)
observed = solver.problem.solve(start, steps=2 * stepper.steps, every=2 * stepper.steps)[:, 1]

# Viscosity has erased the small scales, so only the lowest modes are sought.
modes = torch.zeros(1, 1, 13, 7, 2, requires_grad=True)
rows = torch.arange(-6, 7)


def guess() -> Tensor:
    spectrum = torch.zeros(1, 1, 64, 33, dtype=torch.cfloat)
    spectrum[..., rows, :7] = torch.view_as_complex(modes)
    return torch.fft.irfft2(spectrum, norm="ortho")


def misfit() -> Tensor:
    optimizer.zero_grad()
    loss = (stepper(stepper(guess())) - observed).square().sum()
    loss.backward()
    return loss


optimizer = torch.optim.LBFGS([modes], max_iter=30, line_search_fn="strong_wolfe")
optimizer.step(misfit)
for name, state in (("The observed state", observed), ("The recovered state", guess())):
    print(f"{name} is {(state - start).norm() / start.norm():.2%} from the start.")
