"""An equation's solver against one that is written by hand for it, in eager PyTorch too."""

import math
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from torch.fft import irfft, irfft2, rfft, rfft2

import nstagger
from nstagger.problems import Problem

STEPS = 100


def example(name, **changes):
    table = tomllib.loads((Path(__file__).parents[1] / f"examples/{name}.toml").read_text())
    del table["problem"]["name"]
    return nstagger.Equation(**table["problem"] | changes)


def etdrk4(v, linear, rest, h):
    """Cox and Matthews' scheme, with its weights from a circle around each mode."""
    z = h * linear.double()[..., None] + torch.exp(1j * math.pi * (torch.arange(8) + 0.5) / 8)
    e = z.exp()
    half, f1, f2, f3 = (
        (h * w.mean(-1).real).to(v.dtype)
        for w in (
            ((z / 2).exp() - 1) / z,
            (-4 - z + e * (4 - 3 * z + z * z)) / z**3,
            2 * (2 + z + e * (z - 2)) / z**3,
            (-4 - 3 * z - z * z + e * (4 - z)) / z**3,
        )
    )
    whole, midway = (h * linear).exp().to(v.dtype), (h / 2 * linear).exp().to(v.dtype)
    for _ in range(STEPS):
        n, moved = rest(v), midway * v
        na = rest(a := moved + half * n)
        nb = rest(moved + half * na)
        nc = rest(midway * a + half * (2 * nb - n))
        v = whole * v + f1 * n + f2 * (na + nb) + f3 * nc
    return v


def steepening(u, k, linear, dt):
    slope = -0.5j * k
    return irfft(etdrk4(rfft(u), linear, lambda v: slope * rfft(irfft(v).square()), dt))


def burgers(states, dt):
    k = 2 * math.pi * torch.arange(65.0)
    return steepening(states[:, :1], k, -states[:, 1:, :1] * k**2, dt)


def kuramoto_sivashinsky(states, dt):
    k = 2 * math.pi / 64 * torch.arange(65.0)
    return steepening(states, k, k**2 - k**4, dt)


def kolmogorov(states, dt):
    kx, ky = torch.fft.fftfreq(64, 1 / 64)[:, None], torch.arange(33.0)
    squares, kept = kx**2 + ky**2, ((kx.abs() < 64 / 3) & (ky < 64 / 3)).to(torch.complex64)
    green = 1 / squares.clamp(min=1)
    factors = [1j * kept * k for k in (ky * green, -kx * green, kx, ky)]
    force = rfft2(-4 * torch.cos(math.pi / 8 * torch.arange(64.0)).expand(64, 64))

    def rest(w):
        u, v, w_x, w_y = (irfft2(factor * w) for factor in factors)
        return force - kept * rfft2(u * w_x + v * w_y)

    return irfft2(etdrk4(rfft2(states), -0.01 * squares - 0.1, rest, dt))


def gray_scott(states, dt):
    k = 4 * math.pi * torch.fft.fftfreq(64, 1 / 64)
    squares, feed = k[:, None] ** 2 + k[:33] ** 2, states[:, 2:, :1, :1]
    linear = torch.cat([-2e-5 * squares - feed, -1e-5 * squares - feed - 0.06], 1)

    def rest(modes):
        u, v = irfft2(modes).split(1, 1)
        reaction = u * v * v
        return rfft2(torch.cat([feed - reaction, reaction], 1))

    return irfft2(etdrk4(rfft2(states[:, :2]), linear, rest, dt))


def cahn_hilliard(states, dt):
    k = math.pi / 64 * torch.arange(64.0).double()
    cosines = torch.cos(k[:, None] * (torch.arange(64) + 0.5))
    m = (cosines / cosines.norm(dim=1, keepdim=True)).float()
    line = -(2 * (k / 2).sin()).square().float()
    laplacian = line[:, None] + line

    def rest(modes):
        return laplacian * (m @ (m.T @ modes @ m) ** 3 @ m.T)

    return m.T @ etdrk4(m @ states @ m.T, -laplacian - laplacian**2, rest, dt) @ m


def shallow_water(states, dt):
    across_x, across_y = torch.tensor([[1.0, -1, 1], [1, 1, -1]]).view(2, 3, 1, 1)

    def rates(q):
        x = torch.cat([across_x * q[:, :, :1], q, across_x * q[:, :, -1:]], 2)
        y = torch.cat([across_y * q[..., :1], q, across_y * q[..., -1:]], 3)
        on_x, on_y = (x[:, :, 1:] + x[:, :, :-1]) / 2, (y[..., 1:] + y[..., :-1]) / 2
        q_x, q_y = 48 * on_x.diff(dim=2), 48 * on_y.diff(dim=3)
        outflow = (on_x[:, :1] * on_x[:, 1:2]).diff(dim=2) + (on_y[:, :1] * on_y[:, 2:]).diff(dim=3)
        bends = x[:, 1:].diff(n=2, dim=2) + y[:, 1:].diff(n=2, dim=3)
        carried = q[:, 1:2] * q_x[:, 1:] + q[:, 2:] * q_y[:, 1:]
        slope = torch.cat([q_x[:, :1], q_y[:, :1]], 1)
        return torch.cat([-48 * outflow, 1e-3 * 48**2 * bends - carried - slope], 1)

    for _ in range(STEPS):
        a = rates(states)
        b = rates(states + dt / 2 * a)
        c = rates(states + dt / 2 * b)
        states = states + dt / 6 * (a + 2 * (b + c) + rates(states + dt * c))
    return states


@dataclass(frozen=True)
class InTorch(Problem):
    grid: tuple[int] = (128,)
    dt: float = 0.005
    channels, given_channels = 2, 1

    def sample(self, count, seed=0):
        return example("burgers").sample(count, seed)

    def tendency(self, states):
        u, k = states[:, :1], 2 * math.pi * torch.arange(65, dtype=states.dtype)
        return states[:, 1:] * irfft(-(k**2) * rfft(u)) - irfft(0.5j * k * rfft(u * u))


def around_the_tendency(states, dt):
    nu, problem = states[:, 1:], InTorch()
    linear = -nu[..., :1] * (2 * math.pi * torch.arange(65.0)) ** 2

    def rest(v):
        return rfft(problem.tendency(torch.cat([irfft(v), nu], 1))) - linear * v

    return irfft(etdrk4(rfft(states[:, :1]), linear, rest, dt))


BY_HAND = burgers, kuramoto_sivashinsky, gray_scott, cahn_hilliard, shallow_water, kolmogorov
CASES = {each.__name__: (example(each.__name__), each) for each in BY_HAND}
CASES["burgers, both around a tendency in torch"] = InTorch(), around_the_tendency


@pytest.mark.benchmark(group="an equation's solver against one written by hand")
@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("name", CASES)
def test_solver(benchmark, race, cpu_only, name, count):
    problem, by_hand = CASES[name]
    states = problem.initial_states(count)
    found, theirs = problem.solve(states, STEPS, STEPS)[:, 1], by_hand(states, problem.dt)
    gap = ((found[:, : problem.flow_channels] - theirs).norm() / theirs.norm()).item()
    assert gap < 1e-2
    seconds = race(
        lambda: problem.solve(states, STEPS, STEPS), 5, hand=lambda: by_hand(states, problem.dt)
    )
    benchmark.extra_info["row"] = {
        f"{STEPS} steps of": name,
        "states": str(count),
        "ours, ms": 1e3 * seconds["ours"],
        "by hand, ms": 1e3 * seconds["hand"],
        "our time over its": seconds["ours"] / seconds["hand"],
        "difference": f"{gap:.0e}",
    }
