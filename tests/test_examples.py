import re

import pytest
import torch

from .helpers import finish, start
from .nn.test_other_peers import original_state, physicsnemo_state, write_mdlus


@pytest.mark.parametrize("example", ["allen_cahn", "mesh_diffusion"])
def test_an_equation_trains_to_within_two_percent_and_is_drawn(tmp_path, example):
    out, _ = finish(start(f"examples/{example}.py", tmp_path))
    assert float(re.search(r"Error-100: (.*)%", out)[1]) < 2
    assert (tmp_path / "pictures/fields.png").stat().st_size > 10_000


def test_moving_from_each_peer(tmp_path):
    torch.save(original_state(2)[1], tmp_path / "darcy.pt")
    write_mdlus(tmp_path / "fno.mdlus", physicsnemo_state(2), {"dimension": 2}, False)
    sources = [(), (tmp_path / "darcy.pt", 9), (tmp_path / "fno.mdlus",)]
    outputs = [finish(start("examples/from_peers.py", *source))[0] for source in sources]
    assert float(re.search(r"source: (.*)", outputs[0])[1]) < 1e-6
    assert all("staggered: 4 sub-grids" in out for out in outputs)
