"""What the well-known writers mean by their arrays' axes. A key's name alone never decides."""

import contextlib
import json
from dataclasses import replace

import numpy as np

from .dimensions import labelled_variables
from .stored import Container, Stored, Variable, values_of


def interpret(container: Container) -> tuple[str, dict[str, Variable], str | None]:
    """The writer's name, the file's fields by key, and the key to take when none is given."""
    for recognise in (_nstagger, _labelled, _the_well, _pdebench, _pdearena, _fno, _neuraloperator):
        if found := recognise(container):
            return found
    layouts = {1: "x", 2: "xy"} if container.format == "text" else {}
    variables = {
        k: Variable(a, layouts.get(len(a.shape))) for k, a in container.arrays.items() if a.shape
    }
    return container.format, variables, None


_Found = tuple[str, dict[str, Variable], str | None] | None


def _step(stored: Stored | None) -> float | None:
    values = values_of(stored)
    return float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else None


def _extent(axes: list[Stored | None], periodic: bool | None) -> tuple[float, ...] | None:
    steps = [_step(axis) for axis in axes]
    lengths = [
        s * (a.shape[-1] - (not periodic)) for s, a in zip(steps, axes, strict=True) if s and a
    ]
    return tuple(lengths) if len(lengths) == len(axes) else None


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _nstagger(container: Container) -> _Found:
    arrays = container.arrays
    marks = [*values_of(arrays.get("nstagger_layout")), container.attributes.get("nstagger_layout")]
    if "frames" not in arrays or marks[0] is None:
        return None
    frames = Variable(arrays["frames"], _text(marks[0]), times=values_of(arrays.get("time")))
    # xarray keeps our attributes when it reorders or slices an array, so its dimensions decide.
    frames = labelled_variables(container).get("frames", frames)
    recorded = [*values_of(arrays.get("problem")), container.attributes.get("problem")][0]
    with contextlib.suppress(ValueError):
        table = json.loads(_text(recorded))
        frames.problem = table if isinstance(table, dict) else None
    return "nstagger", {"frames": frames}, "frames"


def _labelled(container: Container) -> _Found:
    variables = labelled_variables(container)
    return (container.format, variables, None) if variables else None


def _the_well(container: Container) -> _Found:
    if "n_spatial_dims" not in container.attributes:
        return None
    arrays, axes = container.arrays, "xyz"[: int(container.attributes["n_spatial_dims"])]
    kinds = [_text(kind).lower() for kind in container.attributes.get("bc_types", [])]
    periodic = all(kind == "periodic" for kind in kinds) if kinds else None
    extent = _extent([arrays.get(f"dimensions/{axis}") for axis in axes], periodic)
    variables = {}
    for key, stored in arrays.items():
        group, _, name = key.partition("/")
        if group in ("t0_fields", "t1_fields", "t2_fields"):
            varies = {"n": "sample_varying", "t": "time_varying"}
            leading = "".join(
                letter for letter, flag in varies.items() if stored.attributes.get(flag, True)
            )
            stored = _spread(stored, len(leading), [arrays.get(f"dimensions/{a}") for a in axes])
            layout = leading + axes + "c" * (len(stored.shape) - len(leading) - len(axes))
            times = values_of(arrays.get("dimensions/time")) if "t" in leading else np.empty(0)
            variables[key] = Variable(stored, layout, name, periodic, times, extent)
    return "The Well", variables, None


def _spread(stored: Stored, leading: int, axes: list[Stored | None]) -> Stored:
    """A field of The Well on the whole grid. Where it is constant, its axis is absent or 1 long."""
    varies = np.broadcast_to(stored.attributes.get("dim_varying", True), len(axes))
    constant = [leading + a for a in range(len(axes)) if not varies[a]]
    shape = list(stored.shape)
    full = [axis.shape[-1] if axis else 1 for axis in axes]
    expected = [n if v else 1 for n, v in zip(full, varies, strict=True)]
    if not constant or shape[leading : leading + len(axes)] == full:
        return stored
    absent = [] if shape[leading : leading + len(axes)] == expected else constant
    for axis in constant:
        shape[axis : axis + (axis not in absent)] = [full[axis - leading]]

    def read(index: tuple[slice, ...]) -> np.ndarray:
        own = [slice(None) if a in constant else s for a, s in enumerate(index) if a not in absent]
        sizes = [len(range(n)[s]) for n, s in zip(shape, index, strict=True)]
        return np.broadcast_to(np.expand_dims(stored.read(tuple(own)), absent), sizes)

    return replace(stored, shape=tuple(shape), read=read)


def _pdebench(container: Container) -> _Found:
    arrays = container.arrays
    if container.format != "hdf5":
        return None
    if {"velocity", "particles", "force"} <= arrays.keys():
        layouts = {"velocity": "ntxyc", "particles": "ntxyc", "force": "nxyc"}
        variables = {
            key: Variable(arrays[key], layout, key, False) for key, layout in layouts.items()
        }
        written = int(container.attributes.get("latestIndex", arrays["velocity"].shape[1] - 1)) + 1
        for variable in (variables["velocity"], variables["particles"]):
            variable.times, shape = values_of(arrays.get("t"))[:written], variable.stored.shape
            if 0 < written < shape[1]:
                variable.stored = replace(variable.stored, shape=(shape[0], written, *shape[2:]))
                variable.notes.append(f"only {written} of {shape[1]} frames were written")
        return "PDEBench", variables, "velocity"
    samples = sorted(
        (key for key in arrays if key.endswith("/data") and key[:-5].isdecimal()),
        key=lambda k: int(k[:-5]),
    )
    if samples and len({arrays[key].shape for key in samples}) == 1:
        first = arrays[samples[0]]

        def read(index: tuple[slice, ...]) -> np.ndarray:
            return np.stack([arrays[key].read(index[1:]) for key in samples[index[0]]])

        grid = samples[0].removesuffix("data") + "grid/"
        # The diffusion-reaction writer, with its two species, stores y before x.
        reacting = len(first.shape) == 4 and first.shape[-1] == 2
        stored = Stored((len(samples), *first.shape), first.dtype, read)
        variable = Variable(stored, times=values_of(arrays.get(grid + "t")))
        axes = "".join(axis for axis in "xyz" if grid + axis in arrays)
        sizes = tuple(arrays[grid + axis].shape[-1] for axis in axes)
        for order, step in ((axes, 1), (axes[::-1], -1)):
            if axes and first.shape[1:-1] == sizes[::step] and variable.layout is None:
                variable.layout = f"nt{order}c"
                variable.coordinates = {
                    2 + i: values_of(arrays[grid + a]) for i, a in enumerate(order)
                }
        if reacting:
            variable.coordinates = {}
            variable.layout, variable.periodic, variable.quantity = "ntyxc", False, "concentration"
        return "PDEBench", {"data": variable}, "data"
    if "x-coordinate" in arrays:
        axes = "".join(a for a in "xyz" if f"{a}-coordinate" in arrays)
        times = values_of(arrays.get("t-coordinate"))
        by_rank = {len(axes) + 1: "n" + axes, len(axes) + 2: "nt" + axes}
        fields = {key: a for key, a in arrays.items() if len(a.shape) > 1}
        variables = {
            k: Variable(a, by_rank.get(len(a.shape)), times=times) for k, a in fields.items()
        }
        return "PDEBench", variables, None
    return None


def _pdearena(container: Container) -> _Found:
    arrays, variables = container.arrays, {}
    for group in ("train", "valid", "test"):
        quantities = {f"{group}/u": "smoke", f"{group}/vx": "velocity", f"{group}/vy": "velocity"}
        if quantities.keys() <= arrays.keys():
            dts = values_of(arrays.get(f"{group}/dt"))
            for key, quantity in quantities.items():
                variables[key] = Variable(
                    arrays[key],
                    "ntxy",
                    quantity,
                    False,
                    np.outer(dts[:1], range(arrays[key].shape[1])).ravel(),
                )
                if quantity == "velocity":
                    variables[key].notes.append("the values lie on cell faces, not centres")
    return ("PDEArena", variables, None) if variables else None


def _fno(container: Container) -> _Found:
    start, later = container.arrays.get("a"), container.arrays.get("u")
    if container.format != "matlab" or not start or not later:
        return None
    if len(later.shape) != 4 or later.shape[:3] != start.shape:
        return None
    times = values_of(container.arrays.get("t"), last_axis_only=False)
    variables = {
        "a": Variable(start, "nxy", "vorticity", True, extent=(1.0, 1.0)),
        "u": Variable(
            later,
            "nxyt",
            "vorticity",
            True,
            times,
            (1.0, 1.0),
            ["it begins after t = 0, which is in 'a'"],
        ),
    }
    return "FNO Navier-Stokes", variables, "u"


def _neuraloperator(container: Container) -> _Found:
    x, y = container.arrays.get("x"), container.arrays.get("y")
    if container.format != "torch" or not x or not y:
        return None
    if len(x.shape) == 3 and x.shape == y.shape:
        layouts = "nxy", "nxy"
    elif len(x.shape) == 2 and len(y.shape) == 3 and x.shape == y.shape[::2]:
        layouts = "nx", "ntx"
    else:
        return None
    note = "x and y are a model's input and output, not consecutive frames"
    variables = {
        k: Variable(a, layout, notes=[note])
        for k, a, layout in zip("xy", (x, y), layouts, strict=True)
    }
    return "neuraloperator", variables, None
