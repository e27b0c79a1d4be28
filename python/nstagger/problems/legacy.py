"""What earlier releases called things. Only their programs need this module.

A member that moved from ``Problem`` to one of its parts is forwarded there. A subclass that
overrides such a member gets parts in which its override stands in for theirs.
"""

import copy
import functools
import inspect
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..classical import method
from .domain import Grid, Mesh, box
from .judge import Judge
from .parts import Adapter, Painter, Part, Storage, is_ours
from .yardsticks import Pointwise, Yardstick


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


# By part, each former member's name there. None marks one that `_with_hooks` translates.
_MOVED: dict[str, dict[str, Any]] = {
    "space": {
        **_same("positions", "free_points", "neighbours"),
        "mesh_modes": "modes",
        **dict.fromkeys(("periodic", "unit_box", "triangles")),
    },
    "methods": dict.fromkeys(("march", "correct", "quick_frames_at", "reference", "rivals")),
    "adapter": {
        **_same("stepper_kind", "default_source", "network_substitutes", "extra_inputs"),
        **_same("features", "fine_inputs", "perturbed", "unchanged", "first_change"),
        "lane_loss": "loss",
    },
    "judge": {
        **_same("is_benchmark", "assess", "baselines", "gauge", "unfamiliar"),
        "refuse_options": "refuse",
        "predictable": None,
    },
    "painter": _same("solids", "cell_fields", "views", "picture_frames"),
}
_OF_SCENES = {
    **_same("network_inputs", "input_count", "reviewer", "review_count", "free_entries"),
    **_same("scales", "steepness"),
    "carried": "first_guess",
    "complete": "as_states",
}
# These were class attributes, and are read from a class too.
_CLASS_VALUES: dict[str, dict[str, Any]] = {
    "Problem": {
        **dict.fromkeys(("periodic", "unit_box", "predictable"), True),
        **{"stepper_kind": "local", "default_source": "windows"},
        **{"network_substitutes": {}, "extra_inputs": {}},
    },
    "Periodic": {"extra_inputs": {"velocity": 2, "slopes": 2, "curvatures": 3}},
    "Cavity": {"periodic": False},
    "MeshDiffusion": {"periodic": False, "unit_box": False, "network_substitutes": {"fno": "mesh"}},
    "SceneProblem": {"stepper_kind": "exchange", "default_source": "pool"},
    "Channel": {
        **dict.fromkeys(("periodic", "unit_box", "predictable"), False),
        "extra_inputs": ("vorticity", "tendency", "transport"),
    },
}

# Members whose names an earlier program may have used for something else.
_NEWER: dict[str, Any] = {
    "space": Grid,
    "stored_as": Storage,
    "adapter": (),
    "judge": (),
    "methods": (),
}

_OF_A_RUN = ("line_search", "spare_passes")
# Presets that are now stages: the preset, the stage's index, and the run that it began from.
STAGE_PRESETS = {
    "channel-long": ("channel", 1, "runs/channel"),
    "channel3d-long": ("channel3d", 1, "runs/channel3d"),
    "channel-lordnet-damped": ("channel-lordnet", 1, "runs/channel-lordnet"),
    "channel-lordnet-long": ("channel-lordnet", 2, "runs/channel-lordnet-damped"),
}

_explicit: Any = types.ModuleType("nstagger.problems.explicit")
_explicit.Rival = method.Rival
sys.modules[_explicit.__name__] = _explicit


def _owner(cls: type, name: str) -> type | None:
    return next((base for base in cls.__mro__ if name in vars(base)), None)


def _members(cls: type, part: str) -> dict[str, Any]:
    has_scenes = part == "adapter" and _owner(cls, "_has_scenes") is not None
    return _MOVED[part] | _OF_SCENES if has_scenes else _MOVED[part]


def _overridden(cls: type, names: Iterable[str]) -> set[str]:
    def declares(base: type, name: str) -> bool:
        return name in vars(base) or name in getattr(base, "__annotations__", ())

    return {n for n in names for base in cls.__mro__ if not is_ours(base) and declares(base, n)}


class _Adapted:
    """Stands for a part in a class that overrides some of its former members."""

    def __init__(self, cls: type, name: str, hooks: set[str]) -> None:
        self.name, self.original, self.hooks = name, unadapted(cls, name), hooks
        self.own = _own(cls, name)

    def __get__(self, problem: Any, owner: Any = None) -> Any:
        if problem is None:
            return self
        part = _with_hooks(problem, self.name, _made(problem, self.original), self.hooks)
        return (lambda: part) if self.name == "methods" else part


def _own(cls: type, name: str) -> Any:
    found = vars(cls).get(name)
    return found.own if isinstance(found, _Adapted) else found


def unadapted(cls: type, name: str) -> Any:
    return next(found for base in cls.__mro__ if (found := _own(base, name)) is not None)


def _made(problem: Any, definition: Any) -> Any:
    found = definition.__get__(problem) if hasattr(definition, "__get__") else copy.copy(definition)
    return found() if inspect.ismethod(found) else found


def adopt(cls: Any) -> None:
    """Let a subclass's overrides of former members take effect."""
    for name, kind in _NEWER.items():
        found = unadapted(cls, name)
        if not (isinstance(found, kind) or hasattr(found, "__get__")):
            raise TypeError(f"nstagger gives {name!r} a meaning; rename {cls.__name__}.{name}")
    for name in _MOVED:
        if hooks := _overridden(cls, _members(cls, name)):
            setattr(cls, name, _Adapted(cls, name, hooks))
    if stored := {n: getattr(cls, n) for n in Storage._fields if not is_ours(_owner(cls, n))}:
        cls.stored_as = cls.stored_as._replace(**stored)
    if _owner(cls, "_has_scenes") and _overridden(cls, ["next_scene"]):
        cls.given_after = lambda self, given, steps: functools.reduce(
            lambda scenes, _: self.next_scene(scenes), range(steps), given
        )


def _with_hooks(problem: Any, name: str, part: Any, hooks: set[str]) -> Any:
    if name == "methods":
        return _methods_with_hooks(problem, part, hooks)
    if name == "space" and "triangles" in hooks and (mesh := problem.triangles()) is not None:
        part = (
            part if isinstance(part, Mesh) else Mesh(mesh[0], mesh[1], part.neighbours, part.modes)
        )
        part.points, part.cells = mesh
    elif name == "space" and hooks & {"periodic", "unit_box"}:
        periodic = problem.periodic if "periodic" in hooks else part.is_periodic
        part.in_cells = not problem.unit_box if "unit_box" in hooks else part.in_cells
        part.axes = tuple(box(part.shape, "periodic" if periodic else "nodes", part.in_cells))
    if "predictable" in hooks:
        part.yardstick = Pointwise() if problem.predictable else Yardstick()
    if "gauge" in hooks:
        part.readings_name = "forces"
    members = _members(type(problem), name)
    vars(part).update({members[hook]: getattr(problem, hook) for hook in hooks if members[hook]})
    return part


class _Quick(method.Method):
    def is_shortcut(self, states: Tensor, wanted: Sequence[int]) -> bool:
        return True

    def frames_at(self, states: Tensor, wanted: Iterable[int]) -> Iterator[Tensor]:
        return self.problem.quick_frames_at(states, list(wanted))


class _Reference(method.Method):
    is_truth = True

    def frames_at(self, states: Tensor, wanted: Any) -> Iterator[Tensor]:
        return iter(self.problem.reference(states, wanted.stop - 1, wanted.step).unbind(1))


def _methods_with_hooks(problem: Any, methods: dict[str, Any], hooks: set[str]) -> dict[str, Any]:
    first, *others = methods.values()
    for hook in hooks & {"march", "correct", "rivals"}:
        setattr(first, hook, getattr(problem, hook))
    for other in others if "rivals" in hooks else ():
        other.rivals = lambda steps: ()
    for other in others if hooks & {"march", "correct"} else ():
        other.is_preferred = False
    added = {"quick_frames_at": _Quick, "reference": _Reference}
    return methods | {hook: added[hook](problem) for hook in added.keys() & hooks}


def _shipped(cls: type, name: str) -> Any:
    return next(vars(base)[name] for base in cls.__mro__ if is_ours(base) and name in vars(base))


class _Former:
    """A former member. It reads its part, which has every override but this member's own.

    Args:
        like: For a method, a function with its arguments.
    """

    def __init__(self, part: str, name: str, read: Callable[..., Any], like: Any = None) -> None:
        self._part, self._name, self._read, self._like = part, name, read, like
        self._unbound = functools.cache(self._function)

    def __set__(self, problem: Any, value: Any) -> None:
        """An instance's own value is an override too."""
        vars(problem)[self._name], cls = value, type(problem)
        if self._part == "stored_as":
            vars(problem)["stored_as"] = problem.stored_as._replace(**{self._name: value})
        elif not is_ours(cls):
            setattr(cls, self._name, self)
            adopt(cls)

    def __delete__(self, problem: Any) -> None:
        del vars(problem)[self._name]

    def __get__(self, problem: Any, owner: Any) -> Any:
        if problem is not None and self._name in vars(problem):
            return vars(problem)[self._name]
        if self._part == "stored_as":
            return getattr(owner.stored_as, self._name)
        if problem is not None and _overridden(owner, [self._name]):  # through super()
            return self._value(problem, _shipped(owner, self._part), True)
        meant = unadapted(owner, self._part), is_ours(owner.residual)
        if problem is not None:
            return self._value(problem, *meant)
        if self._like is not None:
            return self._unbound(*meant)
        tables = (_CLASS_VALUES.get(base.__name__, {}) for base in owner.__mro__ if is_ours(base))
        return next((table[self._name] for table in tables if self._name in table), self)

    def _value(self, problem: Any, definition: Any, is_as_shipped: bool) -> Any:
        part, cls = _made(problem, definition), type(problem)
        if isinstance(part, Part):
            part.is_as_shipped = is_as_shipped
        if self._like in (None, _triangles):  # these shape a part, and depend on no other member
            return self._read(problem, part)
        hooks = _overridden(cls, _members(cls, self._part)) - {self._name}
        return self._read(problem, _with_hooks(problem, self._part, part, hooks))

    def _function(self, *meant: Any) -> Any:
        def call(problem: Any, *arguments: Any, **keywords: Any) -> Any:
            return self._value(problem, *meant)(*arguments, **keywords)

        first, *others = inspect.signature(self._like).parameters.values()
        vars(call)["__signature__"] = inspect.Signature([first.replace(name="self"), *others])
        return call


class FormerProblem:
    """The base of ``Problem``, which holds its former members."""


def _forward(cls: type, part: str, kind: type, names: dict[str, Any]) -> None:
    def reader(name: str) -> Any:
        return lambda problem, found: getattr(found, name)

    for former, name in names.items():
        if name:
            like = target if inspect.isfunction(target := getattr(kind, name)) else None
            setattr(cls, former, _Former(part, former, reader(name), like))


def _march(problem: Any, states: Tensor, iterations: int | None = None) -> Iterator[Tensor]:
    return method.method_of(problem).march(states, *[iterations] * (iterations is not None))


def _correct(problem: Any, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
    return method.method_of(problem).correct(states, guess, iterations)


def _choosing(name: str, function: Any) -> _Former:
    def read(problem: Any, methods: Any) -> Any:
        solving = {"frames_at": problem.frames_at, "solve": problem.solve}
        return functools.partial(function, types.SimpleNamespace(methods=methods.copy, **solving))

    return _Former("methods", name, read, function)


def _triangles(space: Grid) -> Any:
    return (space.points, space.cells) if isinstance(space, Mesh) else None


for _part, _kind in {"space": Grid, "adapter": Adapter, "judge": Judge, "painter": Painter}.items():
    _forward(FormerProblem, _part, _kind, _MOVED[_part])
for _member in (
    _choosing("march", _march),
    _choosing("correct", _correct),
    _choosing("quick_frames_at", method.quick_frames),
    _choosing("reference", method.true_frames),
    _choosing("rivals", method.all_rivals),
    _Former("space", "periodic", lambda _, space: space.is_periodic),
    _Former("space", "unit_box", lambda _, space: not space.in_cells),
    _Former("space", "triangles", lambda _, space: lambda: _triangles(space), _triangles),
    _Former("judge", "predictable", lambda _, judge: isinstance(judge.yardstick, Pointwise)),
    *(_Former("stored_as", name, getattr) for name in Storage._fields),
):
    setattr(FormerProblem, _member._name, _member)


def forward_scenes(cls: Any, adapter: type) -> None:
    """Give ``SceneProblem`` its former members."""

    def next_scene(self: Any, scenes: Tensor) -> Tensor:
        is_super = _overridden(type(self), ["next_scene"])
        return (_shipped if is_super else getattr)(type(self), "given_after")(self, scenes, 1)

    cls._has_scenes, cls.next_scene = True, next_scene
    _forward(cls, "adapter", adapter, _OF_SCENES)


def forward_stepper(cls: Any) -> None:
    cls.own = cls.in_own_dtype


def current_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A config's tables, with the settings of a run moved out of ``[model]``."""
    model, run = tables.get("model"), tables.get("run", {})
    if not (isinstance(model, dict) and isinstance(run, dict)):
        return dict(tables)
    kept = {key: value for key, value in model.items() if key not in _OF_A_RUN}
    moved = {key: model[key] for key in model.keys() - kept.keys()}
    run = {k: value for k, value in (run | moved).items() if value or k not in moved}
    return {**tables, "model": kept, "run": run}
