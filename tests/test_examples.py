import io
import re
import runpy
from contextlib import redirect_stdout, suppress
from unittest import mock

import pytest
import torch

from .helpers import ROOT
from .nn.test_other_peers import original_state, physicsnemo_state, write_mdlus


def output_of(example, *arguments):
    """In this process, which has torch loaded already."""
    printed = io.StringIO()
    with (
        mock.patch("sys.argv", [example, *map(str, arguments)]),
        redirect_stdout(printed),
        suppress(SystemExit),
    ):
        runpy.run_path(str(ROOT / f"examples/{example}.py"), run_name="__main__")
    return printed.getvalue()


def figure(label, text):
    return float(re.search(rf"{re.escape(label)}:? +(?:is )?([\d.]+)%", text)[1])


@pytest.mark.slow
@pytest.mark.parametrize("example", ["allen_cahn", "mesh_diffusion"])
def test_an_equation_trains_to_within_two_percent_and_is_drawn(tmp_path, example):
    assert figure("Error-100", output_of(example, tmp_path)) < 2
    assert (tmp_path / "pictures/fields.png").stat().st_size > 10_000


@pytest.mark.parametrize("example", ["own_network", "periodic_on_a_pool"])
def test_a_solver_trains_to_a_tenth_of_the_trivial_error(tmp_path, example):
    out = output_of(example, tmp_path)
    assert figure("Error-100", out) < 0.1 * figure("Error-100, keep the initial state", out)


def test_an_initial_state_is_recovered():
    out = output_of("recover_initial_state")
    assert figure("recovered state", out) < 0.1 * figure("observed state", out)


def test_moving_from_each_peer(tmp_path):
    torch.save(original_state(2)[1], tmp_path / "darcy.pt")
    write_mdlus(tmp_path / "fno.mdlus", physicsnemo_state(2), {"dimension": 2}, False)
    sources = [(), (tmp_path / "darcy.pt", 9), (tmp_path / "fno.mdlus",)]
    outputs = [output_of("from_peers", *source) for source in sources]
    assert float(re.search(r"source: (.*)", outputs[0])[1]) < 1e-6
    assert all("staggered: 4 sub-grids" in out for out in outputs)


@pytest.mark.slow
def test_the_gallery_draws_each_picture_of_the_manual(tmp_path):
    output_of("gallery", tmp_path)
    shown = sorted(path.name for path in ROOT.glob("docs/images/gallery/*.png"))
    assert sorted(path.name for path in tmp_path.iterdir()) == shown
