"""Subclasses as programs of the second release wrote them: each hook is called, and has effect."""

import collections
import dataclasses
import inspect
import tomllib
import warnings

import pytest
import torch
import xarray
from nstagger.problems.explicit import Rival

import nstagger
from nstagger.problems import Channel, Periodic, Problem, SceneProblem
from nstagger.problems.base import Gauge, Layout

from ..helpers import ROOT, TINY, TINY_CHANNEL
from .test_interface import FIRST, SECOND

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = {"training.steps": 2, "data.trajectories": 2, "data.horizon": 4}


def hooks_of(owner):
    names = (name.rpartition(".") for name in FIRST["names"] | SECOND["names"])
    return {member for path, _, member in names if path == f"nstagger.problems.{owner}"}


HOOKS = hooks_of("Problem")
SCENE_HOOKS = HOOKS | hooks_of("SceneProblem")
VALUES = (
    *("periodic", "unit_box", "predictable", "is_benchmark", "flow_channels", "extra_inputs"),
    *("stepper_kind", "default_source", "network_substitutes"),
)


def spying(base, hooks):
    """A subclass whose overrides of these methods and of ``VALUES`` ask ``super``."""
    calls = collections.Counter()

    def override(name):
        def method(self, *arguments, **keywords):
            calls[name] += 1
            return getattr(super(spy, self), name)(*arguments, **keywords)

        return method

    def attribute(name):
        return property(lambda self: getattr(super(spy, self), name))

    methods = {name: override(name) for name in hooks if inspect.isfunction(getattr(base, name))}
    values = {name: attribute(name) for name in VALUES}
    spy = type(f"Spied{base.__name__}", (base,), methods | values)
    return spy, calls, set(methods)


def trained(config, problem, folder, settings):
    tables = tomllib.loads(config.read_text()) | {"problem": problem}
    return nstagger.train(tables, folder, overrides=SHORT | settings)


def test_every_method_of_a_periodic_subclass_is_called_and_super_is_the_original(run, tmp_path):
    spy, calls, methods = spying(Periodic, HOOKS)
    assert len(methods) == 34
    settings = {"model.extra_inputs": ["velocity"], "data.noise": 0.01}
    ours, plain = (
        trained(TINY, kind(16), tmp_path / kind.__name__, settings) for kind in (spy, Periodic)
    )
    states = plain.problem.sample(1)
    assert torch.equal(ours.rollout(states, 6), plain.rollout(states, 6))
    pool = {"data.source": "pool", "training.predicted_frames": 2}
    trained(TINY, spy(16), tmp_path / "pool", pool)
    assert "race" in nstagger.evaluate(ours, count=1, speed=True)
    run("simulate", tmp_path / spy.__name__, "--format", "vtk", "--every", 4)
    assert methods - calls.keys() <= {"neighbours", "mesh_modes"}


def test_every_method_of_a_channel_subclass_is_called_and_super_is_the_original(run, tmp_path):
    spy, calls, methods = spying(Channel, SCENE_HOOKS)
    passes = {"model.passes": 2, "model.extra_inputs": []}
    ours, plain = (
        trained(TINY_CHANNEL, kind((48, 24)), tmp_path / kind.__name__, passes)
        for kind in (spy, Channel)
    )
    states = plain.problem.start("box", 0.3)
    assert torch.equal(ours.rollout(states, 4), plain.rollout(states, 4))
    assert torch.equal(ours.problem.solve(states, 2), plain.problem.solve(states, 2))
    separate = {"model.joint_frames": False, "training.predicted_frames": 1}
    solver = trained(TINY_CHANNEL, spy((48, 24)), tmp_path / "separate", separate)
    nstagger.evaluate(solver, count=1, steps=4)
    run("simulate", tmp_path / spy.__name__, "--obstacle", "box", "--no-audit")
    assert methods & hooks_of("SceneProblem") <= calls.keys()
    assert {"perturbed", "assess", "gauge", "unfamiliar", "solids", "views"} <= calls.keys()


@dataclasses.dataclass(frozen=True)
class Rod(Problem):
    """Every answer differs from the default."""

    grid: tuple[int, ...] = (8,)
    dt: float = 0.1
    size: float = 1.0
    domain: float = 1.0
    channels = 2
    periodic = False
    unit_box = False
    quantity = "heat"
    sampling_settings = ("size",)
    default_source = "pool"
    predictable = False

    def sample(self, count, seed=0):
        return self.size * torch.rand(count, 2, 8, generator=torch.Generator().manual_seed(seed))

    def residual(self, frames):
        return frames.diff(dim=1) / self.dt + frames[:, 1:]

    def march(self, states):
        while True:
            yield (states := states / 2)

    def reference(self, states, steps, every=1):
        return self.solve(states, steps, every)

    def rivals(self, steps):
        yield [Rival("mine", lambda states: states)]

    def features(self):
        return torch.ones(3, 8)

    def baselines(self, states, steps, every):
        return {"nothing": 0 * self.solve(states, steps, every)}

    def picture_frames(self):
        return 2


def test_the_answers_of_hooks_and_class_attributes_take_effect(run, tmp_path):
    model = {"n_modes": [2], "spatial_factors": [2], "temporal_factor": 2, "joint_frames": True}
    config = {"problem": Rod(), "model": model, "data": {"problem": {"size": 2.0}, "stride": 2}}
    solver = nstagger.train(config, tmp_path / "rod", overrides=SHORT)
    assert solver.info["config"]["data"]["stride"] == 2  # which only a pool keeps
    states = Rod().sample(1)
    assert torch.equal(Rod().solve(states, 2)[:, 2], states / 4)
    assert solver.model.architecture.in_channels == 2 + 3
    report = nstagger.evaluate(solver, count=1, speed=True)
    assert (list(report["baselines"]), "race" in report) == (["nothing"], False)
    with warnings.catch_warnings(action="error", category=nstagger.OutOfRangeWarning):
        solver.rollout(states, 6)  # past the horizon, which a chaotic flow may go
    found = run("simulate", tmp_path / "rod", "--format", "nc", "--json")
    assert (found["frames"], "error" in found) == (3, False)
    with xarray.open_dataset(found["files"][0], engine="h5netcdf") as file:
        assert file["x"].values.tolist() == list(range(8))
        assert file["frames"].attrs["long_name"] == "heat"
    assert (Rod().periodic, Rod().is_benchmark, Rod().stepper_kind) == (False, False, "local")
    assert torch.equal(Rod().positions()[0], torch.arange(8.0).double() / 7)


def test_a_mesh_of_ones_own_is_staggered_and_drawn(run, tmp_path):
    mesh = nstagger.load(ROOT / "tests/io/version1/mesh").problem

    @dataclasses.dataclass(frozen=True)
    class Plate(Problem):
        grid: tuple[int, ...] = mesh.shape
        dt: float = mesh.dt
        periodic = unit_box = False
        network_substitutes = {"fno": "mesh"}  # noqa: RUF012
        sample, residual = staticmethod(mesh.sample), staticmethod(mesh.residual)
        neighbours, mesh_modes = staticmethod(mesh.neighbours), staticmethod(mesh.mesh_modes)
        triangles, positions = staticmethod(mesh.triangles), staticmethod(mesh.positions)

    model = {"n_modes": [3], "spatial_factors": [2], "temporal_factor": 2}
    nstagger.train({"problem": Plate(), "model": model}, tmp_path / "plate", overrides=SHORT)
    run("simulate", tmp_path / "plate", "--format", "vtk", "--no-audit", "--out", "drawn")
    assert list(tmp_path.glob("drawn/frames_vtk/*.vtu"))


@dataclasses.dataclass(frozen=True)
class Heated(SceneProblem):
    """A temperature that follows a source, which drifts."""

    grid: int = 8
    dt: float = 0.1
    channels = 2
    flow_channels = 1

    def sample(self, count, seed=0):
        return torch.rand(count, 2, 8, 8, generator=torch.Generator().manual_seed(seed))

    def residual(self, frames):
        return frames[:, :, :1].diff(dim=1) / self.dt - frames[:, 1:, 1:]

    def lane_loss(self, lanes, layout: Layout, smoothing=0.0):
        return Problem.lane_loss(self, lanes, layout, smoothing)

    def gauge(self, state) -> Gauge | None:
        return None

    def next_scene(self, scenes):
        return scenes.roll(1, -1)

    def network_inputs(self, flow, scenes, extra):
        return torch.cat([flow, scenes.flatten(1, 2)], 1)

    def input_count(self, scenes, extra):
        return 1 + scenes

    def free_entries(self, scenes):
        return torch.ones_like(scenes)

    def complete(self, flow, scenes):
        return torch.cat([flow, scenes], 1)

    def scales(self):
        return [0.1], [2.0, 1.0]

    def steepness(self, states):
        return states.new_zeros(len(states))


def test_a_scene_of_ones_own_trains_and_moves(tmp_path):
    model = {"n_modes": [2, 2], "temporal_factor": 2, "joint_frames": True}
    nstagger.train({"problem": Heated(), "model": model}, tmp_path, overrides=SHORT)
    states = Heated().sample(1)
    frames = nstagger.load(tmp_path).rollout(states, 3)
    assert torch.equal(frames[:, 3, 1], states[:, 1].roll(3, -1))
    assert nstagger.load(tmp_path).audit(states, 2).shape == (1,)  # without a classical solver
    with pytest.raises(NotImplementedError, match="Heated must define march"):
        Heated().solve(states, 1)


class Decay(Problem):
    grid, dt = (8,), 0.1
    residual = Rod.residual


def test_a_value_that_an_instance_sets_takes_effect_for_it_alone():
    class Switched(Decay):
        def __init__(self, walls):
            if walls:
                self.periodic, self.quantity = False, "heat"

    walled, plain = Switched(True), Switched(False)
    torch.testing.assert_close(walled.adapter.features()[0], torch.arange(-7, 8, 2).double() / 7)
    assert (walled.periodic, walled.stored_as.quantity) == (False, "heat")
    assert (plain.periodic, len(plain.adapter.features()), plain.quantity) == (True, 2, None)


def test_hooks_of_a_mixin_or_a_decorator_leave_the_shipped_parts_in_place():
    class Fewer(Problem, abstract=True):
        def features(self):
            return super().features()[:2]

    class Mixed(Fewer, Periodic):
        pass

    Mixed.picture_frames = lambda self: 3
    problem, states = Mixed(16), Periodic(16).sample(1)
    assert torch.equal(problem.adapter.features(), Periodic(16).features()[:2])
    assert torch.equal(*(p.fine_inputs(states, ["velocity"]) for p in (problem, Periodic(16))))
    assert problem.painter.picture_frames() == 3


def test_a_name_that_has_gained_a_meaning_is_refused_by_name():
    with pytest.raises(TypeError, match=r"rename Fourier\.space"):
        type("Fourier", (Decay,), {"space": "real"})
