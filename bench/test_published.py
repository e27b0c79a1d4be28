"""The classical channel solver against published flows, as its grid is refined."""

import itertools

import pytest

from bench.published_flows import CASES, MARGIN, PUBLISHED


@pytest.mark.benchmark(group="published flows")
def test_flows(benchmark, cpu_only):
    rows = []

    def run():
        for surface, (name, (measure, diameters)) in itertools.product(MARGIN, CASES.items()):
            found = {diameter: measure(diameter, surface) for diameter in diameters}
            for figure, published in PUBLISHED[name].items():
                cells = [
                    f"{each[figure]:.4g} ({each[figure] / published - 1:+.1%}) at {diameter}"
                    for diameter, each in found.items()
                ]
                rows.append([surface, name, figure, str(published), *cells])

    benchmark.pedantic(run)
    title = "The classical solver's figure and its error, at so many cells a diameter."
    header = ["surface", "flow", "figure", "published", "coarse", "middle", "fine"]
    benchmark.extra_info.update(label="Channel", tables=[(title, header, rows)])
