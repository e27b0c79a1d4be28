"""Small equations that several tests share."""

from unittest import mock

import torch

from nstagger import Equation

ROUGH = {"random_field": 0.3, "within": [-1, 1]}


def box(points, dims=1, length=1):
    return {axis: [0, length, points] for axis in "xyz"[:dims]}


def exactly(equation, **values):
    """States in float64."""
    with mock.patch("torch.get_default_dtype", return_value=torch.float64):
        return equation.start(**values)


def burgers(dt=0.01, **changes):
    tables = {"given": {"nu": {"log_uniform": [0.02, 0.05]}}, "initial": {"u": ROUGH}} | changes
    return Equation({"u": "nu * laplacian(u) - u * dx(u)"}, box(32), dt=dt, **tables)


def last(equation, states, time, method=None):
    steps = round(time / equation.dt)
    return equation.solve(states, steps, steps, method)[:, 1, : equation.flow_channels]
