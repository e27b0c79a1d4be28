"""The classical channel solver against published flows, as its grid is refined."""

import pytest

from bench.published_flows import CASES, PUBLISHED


@pytest.mark.benchmark(group="published flows")
def test_flows(benchmark, cpu_only):
    rows = []

    def run():
        for name, (measure, diameters) in CASES.items():
            found = {diameter: measure(diameter) for diameter in diameters}
            for figure, published in PUBLISHED[name].items():
                cells = [
                    f"{each[figure]:.4g} ({each[figure] / published - 1:+.1%}) at {diameter}"
                    for diameter, each in found.items()
                ]
                rows.append([name, figure, str(published), *cells])

    benchmark.pedantic(run)
    title = "The classical solver's figure and its error, at so many cells a diameter."
    header = ["flow", "figure", "published", "coarse", "middle", "fine"]
    benchmark.extra_info.update(label="Channel", tables=[(title, header, rows)])
