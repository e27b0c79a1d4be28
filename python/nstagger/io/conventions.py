"""What the well-known writers mean by their arrays' axes. A key's name alone never decides."""

import contextlib
import json
from dataclasses import replace

import numpy as np

from .labelled import labelled_variables, quantity_of
from .stored import Container, Index, Stored, Variable, in_memory, values_of

# The writer's name, the file's fields by key, and the key to take when none is given.
_Found = tuple[str, dict[str, Variable], str | None]


def interpret(container: Container) -> _Found:
    pdebench = _pdebench_incompressible, _pdebench_groups, _pdebench_grid
    named = labelled_variables(container)
    if found := _nstagger(container, named):
        return found
    for recognise in (_the_well, *pdebench, _pdearena, _fno, _neuraloperator):
        if (found := recognise(container)) and found[1]:
            return found[0], {k: _as_named(v, named.get(k)) for k, v in found[1].items()}, found[2]
    return container.format, named, None


def _as_named(usual: Variable, named: Variable | None) -> Variable:
    """A writer's usual axes hold unless the array's own labels say otherwise."""
    if not named or not named.layout:
        return usual
    axes = zip(usual.layout or "", named.layout, named.stored.shape, strict=False)
    if not usual.layout or any(n > 1 and said not in (letter, "?") for letter, said, n in axes):
        return named
    return replace(usual, coordinates=usual.coordinates | named.coordinates)


def _along(layout: str | None, **coordinates: Stored | None) -> dict[int, Stored]:
    return {axis: found for axis, a in enumerate(layout or "") if (found := coordinates.get(a))}


def _nstagger(container: Container, named: dict[str, Variable]) -> _Found | None:
    arrays = container.arrays
    layout, recorded = (
        [*values_of(arrays.get(name)), container.attributes.get(name)][0]
        for name in ("nstagger_layout", "problem")
    )
    if "frames" not in arrays or layout is None:
        return None
    frames = Variable(arrays["frames"], str(layout), _along(layout, t=arrays.get("time")))
    # xarray keeps our attributes when it reorders or slices an array, so its dimensions decide.
    frames = named["frames"] if any(arrays["frames"].dimensions) else frames
    frames.quantity = quantity_of(frames.stored.attributes.get("long_name", "").replace(" ", ""))
    with contextlib.suppress(ValueError):
        table = json.loads(str(recorded))
        frames.problem = table if isinstance(table, dict) else None
    return "nstagger", {"frames": frames}, "frames"


def _the_well(container: Container) -> _Found | None:
    if "n_spatial_dims" not in container.attributes:
        return None
    arrays, axes = container.arrays, "xyz"[: int(container.attributes["n_spatial_dims"])]
    names = container.attributes.get("spatial_dims") or [*axes]
    grid = [arrays.get(f"dimensions/{name}") for name in names]
    axes = "".join(names) if sorted(names) == [*axes] else axes
    coordinates = dict(zip(axes, grid, strict=False), t=arrays.get("dimensions/time"))
    kinds = {kind.lower() for kind in container.attributes.get("bc_type", ())}
    periodic, variables = kinds == {"periodic"} if kinds else None, {}
    for key, stored in arrays.items():
        group, _, name = key.partition("/")
        if group in ("t0_fields", "t1_fields", "t2_fields"):
            varies = {"n": "sample_varying", "t": "time_varying"}
            leading = "".join(a for a, flag in varies.items() if stored.attributes.get(flag, True))
            stored = _spread(stored, len(leading), grid)
            layout = (leading + axes).ljust(len(stored.shape), "c")
            along = _along(layout, **coordinates)
            for axis in range(len(leading + axes), len(layout)):  # components follow the axes
                if stored.shape[axis] == len(axes):
                    along[axis] = in_memory(np.array([ord(a) for a in axes]))
            variables[key] = Variable(stored, layout, along, quantity_of(name), periodic)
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

    def read(index: Index) -> np.ndarray:
        own = [slice(None) if a in constant else s for a, s in enumerate(index) if a not in absent]
        sizes = [len(range(n)[s]) for n, s in zip(shape, index, strict=True)]
        return np.broadcast_to(np.expand_dims(stored.read(tuple(own)), absent), sizes)

    return replace(stored, shape=tuple(shape), read=read)


def _pdebench_incompressible(container: Container) -> _Found | None:
    arrays, layouts = container.arrays, {"velocity": "ntxyc", "particles": "ntxyc", "force": "nxyc"}
    if container.format != "hdf5" or not layouts.keys() <= arrays.keys():
        return None
    variables = {
        key: Variable(arrays[key], layout, _along(layout, t=arrays.get("t")), key, False)
        for key, layout in layouts.items()
    }
    written = int(container.attributes.get("latestIndex", -1)) + 1
    for variable in (variables["velocity"], variables["particles"]):
        if 0 < written < (shape := variable.stored.shape)[1]:
            variable.stored.shape, variable.stored.doubts = (shape[0], written, *shape[2:]), {}
            variable.notes.append(f"only {written} of {shape[1]} frames were written")
    return "PDEBench", variables, "velocity"


def _pdebench_groups(container: Container) -> _Found | None:
    arrays = container.arrays
    groups = (key.removesuffix("/data") for key in arrays if key.endswith("/data"))
    samples = sorted(filter(str.isdecimal, groups), key=int)
    parts = [arrays[f"{sample}/data"] for sample in samples]
    is_alike = len({part.shape for part in parts}) == 1
    if container.format != "hdf5" or not is_alike or len(parts[0].shape) not in (3, 4, 5):
        return None

    def read(index: Index) -> np.ndarray:
        return np.stack([part.read(index[1:]) for part in parts[index[0]]])

    shape, chunks = parts[0].shape, parts[0].chunks
    stored = Stored((len(parts), *shape), parts[0].dtype, read, chunks=chunks and (1, *chunks))
    stored.doubts = {doubt: test for part in parts for doubt, test in part.doubts.items()}
    grid = {a: found for a in "txyz" if (found := arrays.get(f"{samples[0]}/grid/{a}"))}
    # Its loader documents (t, x, y, channel). One writer stores y first, as unequal sides show.
    axes = "xyz"[: len(shape) - 2]
    sizes = tuple(grid[a].shape[-1] for a in axes if a in grid)
    layout = f"nt{axes[::-1] if sizes[::-1] == shape[1:-1] != sizes else axes}c"
    variable = Variable(stored, layout, _along(layout, **grid))
    return "PDEBench", {"data": variable}, "data"


def _pdebench_grid(container: Container) -> _Found | None:
    arrays = container.arrays
    if container.format != "hdf5" or "x-coordinate" not in arrays:
        return None
    grid = {a: found for a in "txyz" if (found := arrays.get(f"{a}-coordinate"))}
    axes, variables = "".join(a for a in grid if a != "t"), {}
    for key, stored in arrays.items():
        if (leading := len(stored.shape) - len(axes)) >= 0 and not key.endswith("-coordinate"):
            # A single run has no axis of samples. Its times may go one past its frames.
            is_run = "t" in grid and grid["t"].shape[-1] - stored.shape[0] in (0, 1)
            layout = {0: axes, 1: "nt"[is_run] + axes, 2: f"nt{axes}"}.get(leading)
            variables[key] = Variable(stored, layout, _along(layout, **grid))
    return "PDEBench", variables, None


def _pdearena(container: Container) -> _Found | None:
    arrays, variables = container.arrays, {}
    for group in ("train", "valid", "test"):
        quantities = {f"{group}/u": "smoke", f"{group}/vx": "velocity", f"{group}/vy": "velocity"}
        for key, quantity in quantities.items() if quantities.keys() <= arrays.keys() else ():
            times = np.outer(values_of(arrays.get(f"{group}/dt"))[:1], range(arrays[key].shape[1]))
            notes = ["the values lie on cell faces, not centres"] * (quantity == "velocity")
            along = {1: in_memory(times.ravel())}
            variables[key] = Variable(arrays[key], "ntxy", along, quantity, False, notes)
    return ("PDEArena", variables, None) if variables else None


def _fno(container: Container) -> _Found | None:
    start, later = container.arrays.get("a"), container.arrays.get("u")
    if container.format != "matlab" or not start or not later:
        return None
    if len(later.shape) != 4 or later.shape[:3] != start.shape:
        return None
    times, note = _along("nxyt", t=container.arrays.get("t")), "it begins after t = 0, which is 'a'"
    variables = {
        "a": Variable(start, "nxy", {}, "vorticity", True),
        "u": Variable(later, "nxyt", times, "vorticity", True, [note]),
    }
    return "FNO Navier-Stokes", variables, "u"


def _neuraloperator(container: Container) -> _Found | None:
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
