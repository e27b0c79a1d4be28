"""How fast a job could be, if its products ran at SGEMM's rate and all else were free."""

from collections.abc import Mapping

from nstagger.analysis.throughput import SGEMM_FLOPS


def least_seconds(flops: float, seconds: Mapping[str, float]) -> float:
    """``seconds`` are those of a race in which ``sgemm`` ran."""
    return flops / SGEMM_FLOPS * seconds["sgemm"]
