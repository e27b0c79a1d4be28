"""The shipped solver that is stated as an ``Equation``."""

import pytest

import nstagger
from nstagger.problems.statistics import gaps_of_variation


@pytest.mark.filterwarnings("error::nstagger.OutOfRangeWarning")
def test_one_call_gives_the_pattern_and_not_only_its_mean():
    solver = nstagger.load("reactor")
    problem, states = solver.problem, solver.problem.initial_states(4)
    found, truth = (run(states, 1000, 1000)[:, 1] for run in (solver.rollout, problem.solve))
    assert (found - truth)[:, 0].norm() < 0.003 * truth[:, 0].norm()
    assert gaps_of_variation(problem, found, truth)["u"].mean() < 0.12
