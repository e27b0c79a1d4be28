"""Judging a chaotic flow, whose trajectory no solver can follow for long."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..classical.method import true_frames
from ..report import Chart, Report, Table, percent

# A flow is chaotic if so small a change of its start grows to this share of its variation.
_NUDGE, LOST = 3e-3, 0.3
_TWINS = 4
_CORRELATED = 0.8


def variations(problem: Any, states: Tensor) -> dict[str, Tensor]:
    """Each field less its mean over the domain."""
    grid = tuple(range(-len(problem.shape), 0))
    return {k: u - u.mean(grid, keepdim=True) for k, u in problem.fields(states.double()).items()}


def share_of(missed: Tensor, scale: Tensor) -> Tensor:
    """Where the scale is zero, any miss counts as 100%."""
    return torch.where(missed == 0, 0, missed / missed.where(scale == 0, scale))


def gaps_of_variation(problem: Any, found: Tensor, truth: Tensor) -> dict[str, Tensor]:
    """Per field and sample, ``|found - truth|`` over the truth's variation, in L2.

    A uniform field has none but rounding, so its size serves.
    """
    ours, exact, gaps = problem.fields(found.double()), problem.fields(truth.double()), {}
    for name, varying in variations(problem, truth).items():
        parts = ours[name] - exact[name], varying, exact[name]
        missed, spread, size = (part.flatten(1).norm(dim=1) for part in parts)
        is_uniform = spread <= 4 * torch.finfo(truth.dtype).eps * size
        gaps[name] = share_of(missed, size.where(is_uniform, spread))
    return gaps


def _are_apart(problem: Any, one: Tensor, other: Tensor) -> bool:
    return any(gap.mean() > LOST for gap in gaps_of_variation(problem, one, other).values())


def is_chaotic(problem: Any, found: Tensor, truth: Tensor, steps: int) -> bool:
    """Whether the solver has lost these trajectories, and the classical one would lose them too."""
    if not _are_apart(problem, found[:, -1], truth[:, -1]):
        return False
    flow, given = truth[:_TWINS, 0].tensor_split([problem.flow_channels], 1)
    varying = flow - flow.mean(tuple(range(2, flow.dim())), keepdim=True)
    nudged = torch.cat([flow + _NUDGE * problem.space.on_free_points(varying), given], 1)
    try:  # both are solved, since the truth may be a file's
        twins = true_frames(problem, torch.cat([truth[:_TWINS, 0], nudged]), steps, steps)[:, -1]
    except (ValueError, NotImplementedError):
        return False
    return _are_apart(problem, *twins.chunk(2))


def spectra(problem: Any, frames: Tensor) -> dict[str, Tensor]:
    """Per field, the mean square by waves across the domain, over the later half of the frames.

    Between walls these are the waves of the field and its mirror image.
    """
    found, dims = {}, tuple(range(-len(problem.shape), 0))
    for name, field in variations(problem, frames[:, frames.shape[1] // 2 :]).items():
        for dim, axis in zip(dims, problem.space.axes, strict=True):
            field = field if axis.is_periodic else torch.cat([field, field.flip(dim)], dim)
        power = torch.zeros_like(field[0, 0])
        for sample in field:
            power += torch.fft.fftn(sample, dim=dims, norm="forward").abs().square().mean(0)
        lines = (torch.fft.fftfreq(n, 1 / n, device=field.device) for n in field.shape[2:])
        shells = torch.stack(torch.meshgrid(*lines, indexing="ij")).norm(dim=0).round().long()
        found[name] = shells.flatten().bincount((power / len(field)).flatten())[1:]
    return found


def statistical_errors(problem: Any, found: Tensor, truth: Tensor) -> dict[str, float]:
    """Per field, the L1 gap between the spectra. It bounds the error in the energy."""
    ours, exact = spectra(problem, found), spectra(problem, truth)
    return {
        f"{name} spectrum": share_of((ours[name] - true).abs().sum(), true.sum()).item()
        for name, true in exact.items()
    }


def correlated_steps(problem: Any, found: Tensor, truth: Tensor, every: int) -> dict[str, float]:
    """Per field, when its mean correlation with the truth falls to 0.8, or else the last step."""
    ours, times = variations(problem, found), {}
    for name, exact in variations(problem, truth).items():
        pair = ours[name].flatten(2), exact.flatten(2)
        curve = [1.0, *torch.cosine_similarity(*pair, 2, eps=1e-300).mean(0)[1:].tolist()]
        below = next((i for i, value in enumerate(curve) if value < _CORRELATED), None)
        if below is None:
            times[name] = every * (len(curve) - 1.0)
        else:
            share = (_CORRELATED - curve[below]) / (curve[below - 1] - curve[below])
            times[name] = every * (below - share)
    return times


def add_statistics(
    report: Report, problem: Any, answers: Mapping[str, Tensor], truth: Tensor, every: int
) -> None:
    """A field's energy is the mean square of its variation."""
    exact, figures, rows = spectra(problem, truth), {}, []
    found = {answer: spectra(problem, frames) for answer, frames in answers.items()}
    for answer, frames in answers.items():
        errors = statistical_errors(problem, frames, truth)
        times = correlated_steps(problem, frames, truth, every)
        figures[answer] = own = {
            name: {
                "energy": found[answer][name].sum().item(),
                "true energy": exact[name].sum().item(),
                "spectrum error": errors[f"{name} spectrum"],
                "correlation time": times[name] * problem.dt,
            }
            for name in exact
        }
        for name, (energy, true, error, time) in ((k, v.values()) for k, v in own.items()):
            rows.append(
                (f"{name}, {answer}", f"{energy:.3g}", f"{true:.3g}", percent(error), f"{time:.3g}")
            )
    report["statistics"] = figures
    title = (
        "The flow is chaotic, so judge it by these, over the later half of the run. The time is "
        f"that until the correlation with the truth falls to {_CORRELATED}:"
    )
    header = "", "energy", "true energy", "error of the spectrum", "correlation time"
    report.tables.insert(0, Table(title, header, rows))
    for name, spectrum in exact.items():
        waves = range(1, len(spectrum) + 1)
        lines = {"solver": found["solver"][name], "truth": spectrum}
        curves = {label: (waves, values.tolist()) for label, values in lines.items()}
        report.charts.append(Chart(f"spectrum of {name}", "waves", "energy", curves, "xy"))
