"""Fit the normal distribution function, near-minimax by Lawson's reweighting.

For csrc/cpu/gelu.h: Φ(x) - 1/2 ≈ x p(x²) / q(x²) on |x| <= LIMIT.
For nstagger_kernels/triton_support/tiles.py: Φ(-|x|) ≈ 2 ** r(|x|), and r falls without end.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.special import log_ndtr, ndtr

LIMIT = 5.5
DEGREE = 5
TAIL_DEGREE = 8


def fit() -> tuple[np.ndarray, np.ndarray]:
    x = np.linspace(1e-4, LIMIT, 4000)
    target = ndtr(x) - 0.5
    powers = polyvander((x / LIMIT) ** 2, DEGREE)
    system = np.hstack([x[:, None] * powers, -target[:, None] * powers[:, 1:]])
    weight, denominator = np.ones_like(x), np.ones_like(x)
    for _ in range(300):
        scale = np.sqrt(weight) / denominator
        solution = np.linalg.lstsq(system * scale[:, None], target * scale, rcond=None)[0]
        p, q = solution[: DEGREE + 1], np.r_[1.0, solution[DEGREE + 1 :]]
        denominator = powers @ q
        weight *= np.abs(x * (powers @ p) / denominator - target) + 1e-14
        weight /= weight.mean()
    unscale = LIMIT ** (-2.0 * np.arange(DEGREE + 1))
    unscale /= q[-1] * unscale[-1]  # a leading coefficient of one saves a multiplication
    return (p * unscale).astype(np.float32), (q * unscale).astype(np.float32)


def fit_tail() -> np.ndarray:
    x = np.linspace(0, 7, 4000)
    target, powers = log_ndtr(-x) / np.log(2) + 1, polyvander(x, TAIL_DEGREE)[:, 1:]
    # What an error in the exponent does to Φ, and from 1 on to GELU.
    effect, weight = np.log(2) * ndtr(-x) * np.maximum(1, x), np.ones_like(x)
    for _ in range(300):
        scale = np.sqrt(weight) * effect
        r = np.linalg.lstsq(powers * scale[:, None], target * scale, rcond=None)[0]
        weight *= np.abs((powers @ r - target) * effect) + 1e-16
        weight /= weight.mean()
    return np.r_[-1.0, r].astype(np.float32)


if __name__ == "__main__":
    p, q = fit()
    x = np.linspace(-LIMIT, LIMIT, 200_001, dtype=np.float32)
    error = np.abs(0.5 + x * polyval(x * x, p) / polyval(x * x, q) - ndtr(x.astype(float)))
    print("p:", ", ".join(f"{value:.9e}f" for value in p))
    print("q:", ", ".join(f"{value:.9e}f" for value in q))
    print(f"largest float32 error: {error.max():.2e}")
    r = fit_tail()
    error = np.abs(np.exp2(polyval(np.abs(x), r)) - ndtr(-np.abs(x.astype(float))))
    print("r:", ", ".join(f"{value:.9e}" for value in r))
    print(f"largest float32 error: {error.max():.2e}")
