"""The steady cavity against Ghia, Ghia and Shin (1982), tables I and II."""

import numpy as np
import pytest
import torch
from scipy.interpolate import RectBivariateSpline

from nstagger.problems import Cavity

# u along x = 0.5 and v along y = 0.5, at these nodes of their 129-point grid.
# fmt: off
U_NODES = [8, 9, 10, 14, 23, 37, 59, 65, 80, 95, 110, 123, 124, 125, 126]
V_NODES = [9, 10, 11, 13, 21, 30, 31, 65, 104, 111, 117, 122, 123, 124, 125]
GHIA = {
    100: (
        [-0.03717, -0.04192, -0.04775, -0.06434, -0.10150, -0.15662, -0.21090, -0.20581,
         -0.13641, 0.00332, 0.23151, 0.68717, 0.73722, 0.78871, 0.84123],
        [0.09233, 0.10091, 0.10890, 0.12317, 0.16077, 0.17507, 0.17527, 0.05454, -0.24533,
         -0.22445, -0.16914, -0.10313, -0.08864, -0.07391, -0.05906],
    ),
    1000: (
        [-0.18109, -0.20196, -0.22220, -0.29730, -0.38289, -0.27805, -0.10648, -0.06080,
         0.05702, 0.18719, 0.33304, 0.46604, 0.51117, 0.57492, 0.65928],
        [0.27485, 0.29012, 0.30353, 0.32627, 0.37095, 0.33075, 0.32235, 0.02526, -0.31966,
         -0.42665, -0.51550, -0.39188, -0.33714, -0.27669, -0.21388],
    ),
}
# fmt: on


def steady_profiles(reynolds, grids, duration):
    """Each grid starts from the one before it, and runs until ψ has settled."""
    spline = None
    for n in grids:
        nodes, cavity = np.linspace(0, 1, n), Cavity(n, 1 / reynolds, dt=1 / (n - 1))
        start = np.zeros((n, n)) if spline is None else spline(nodes, nodes)
        state = (torch.tensor(start) * cavity.free_points()).float()[None, None]
        before, psi = cavity.frames_at(state, [(duration - 1) * (n - 1), duration * (n - 1)])
        assert (psi - before).abs().max() < 3e-5
        spline = RectBivariateSpline(nodes, nodes, psi[0, 0].double().numpy())
        u = spline.ev(0.5, (np.array(U_NODES) - 1) / 128, dy=1)
        yield np.concatenate([u, -spline.ev((np.array(V_NODES) - 1) / 128, 0.5, dx=1)])


@pytest.mark.parametrize(
    ("reynolds", "grids", "duration", "their_error"),
    [
        (100, (17, 33, 65), 16, 0.01),
        pytest.param(1000, (49, 69, 97), 60, 0.02, marks=pytest.mark.slow),
    ],
)
def test_second_order_toward_ghia(reynolds, grids, duration, their_error):
    coarse, middle, fine = steady_profiles(reynolds, grids, duration)
    table, ratio = np.concatenate(GHIA[reynolds]), ((grids[2] - 1) / (grids[0] - 1)) ** 0.5
    errors = [np.linalg.norm(profile - table) for profile in (coarse, middle, fine)]
    order = np.log(np.linalg.norm(middle - coarse) / np.linalg.norm(fine - middle)) / np.log(ratio)
    extrapolated = fine + (fine - middle) / (ratio**2 - 1)
    assert errors[0] > errors[1] > errors[2]
    assert order == pytest.approx(2, abs=0.3)
    assert np.abs(extrapolated - table).max() < their_error


def test_samples_have_run_under_the_lid():
    psi = Cavity(24).sample(2)[:, 0]
    assert (psi[:, 1:-1, -2] < 0).all()  # u = ψ_y > 0 below the lid at y = 1
    assert psi[:, [0, -1]].eq(0).all()
    assert psi[:, :, [0, -1]].eq(0).all()
    assert not torch.allclose(psi[0], psi[1], atol=1e-4)
