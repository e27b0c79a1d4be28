"""The commands say what scene they drew, and plain objects need no file."""

import numpy as np
import pytest

from nstagger.problems import Channel
from nstagger.problems.channel.obstacles import in_words

from .helpers import TINY_CHANNEL

CHANNEL = Channel((96, 48))


def words(*arguments, **options):
    return in_words(CHANNEL.start(*arguments, **options)[0, 2:].numpy())


def test_the_words_give_size_place_and_motion():
    disc = {"size": 12, "place": (30.5, 25.5)}
    still = "one body of 12x12 cells at (30.5, 25.5), at rest; inflow 0.3"
    assert words("disc", 0.3, **disc) == still
    assert "spinning clockwise with a surface speed of 0.057" in words("disc", spin=-0.01, **disc)
    assert "spinning anticlockwise" in words("disc", spin=0.01, **disc)
    assert words("square", sway=(0, 4), **disc).endswith("25.5), swaying by 4 cells; inflow 0.5")
    assert words("pipe").startswith("solids that join the walls; inflow")


@pytest.mark.parametrize(("name", "area"), [("disc", np.pi / 4), ("square", 1), ("wedge", 0.5)])
def test_a_plain_object_has_its_area(name, area, recwarn):
    kinds = CHANNEL.start(name, size=24, place=(30.5, 23.5))[0, 2]
    assert (kinds == 2).sum() == pytest.approx(area * 24**2, rel=0.08)
    assert not recwarn


def test_the_command_says_that_a_cylinder_is_random(run):
    said = run("solve", TINY_CHANNEL, "--obstacle", "cylinder", "--steps", 1).splitlines()[0]
    assert said.startswith("Scene: one body of")
    assert "spinning" in said
    assert "--obstacle disc" in said
