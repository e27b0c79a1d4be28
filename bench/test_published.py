"""The classical channel solver against published flows, as its grid is refined."""

import pytest

from bench.published_flows import CASES, PUBLISHED


@pytest.mark.benchmark(group="published flows")
def test_flows(benchmark, cpu_only):
    rows = []

    def run():
        runs = [
            (s, name, *case)
            for s in ("sharp", "soft")
            for name, (on, *case) in CASES.items()
            if s in on
        ]
        for surface, name, measure, diameters in runs:
            found = {diameter: measure(diameter, surface) for diameter in diameters}
            for figure, published in PUBLISHED[name].items():
                cells = [
                    f"{each[figure]:.4g} ({each[figure] / published - 1:+.1%}) at {diameter}"
                    for diameter, each in found.items()
                ]
                rows.append(
                    [surface, name, figure, str(published), *cells, *[""] * (2 - len(cells))]
                )

    benchmark.pedantic(run)
    title = (
        "The explicit method's figure and its error, at so many cells a diameter. The square's "
        "drag of 1.78 is not published: it was computed here."
    )
    header = ["surface", "flow", "figure", "reference", "coarse", "fine"]
    benchmark.extra_info.update(label="Channel", tables=[(title, header, rows)])
