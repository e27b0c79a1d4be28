"""What the well-known writers mean by their arrays' axes. A key's name alone never decides."""

from dataclasses import dataclass, field, replace

import numpy as np

from .containers import Container, Stored


@dataclass
class Variable:
    """
    Attributes:
        layout: A letter per stored axis (n, t, c, x, y, z), if the writer is known.
        quantity: What it is, where the writer says.
        dt: Time between frames.
        extent: The domain's side lengths.
    """

    stored: Stored
    layout: str | None = None
    quantity: str | None = None
    periodic: bool | None = None
    dt: float | None = None
    extent: tuple[float, ...] | None = None
    notes: list[str] = field(default_factory=list)


def interpret(container: Container) -> tuple[str, dict[str, Variable], str | None]:
    """The writer's name, the file's fields by key, and the key to take when none is given."""
    for recognise in (_nstagger, _the_well, _pdebench, _pdearena, _fno, _neuraloperator):
        if found := recognise(container):
            return found
    layouts = {1: "x", 2: "xy"} if container.format == "text" else {}
    variables = {
        k: Variable(a, layouts.get(len(a.shape))) for k, a in container.arrays.items() if a.shape
    }
    return container.format, variables, None


_Found = tuple[str, dict[str, Variable], str | None] | None


def _values(stored: Stored | None, last_axis_only: bool = True) -> np.ndarray:
    if (
        stored is None
        or stored.dtype.kind not in "fiuU"
        or np.prod(stored.shape, dtype=float) > 1e7
    ):
        return np.empty(0)
    index = [slice(0, 1) if last_axis_only else slice(None)] * (len(stored.shape) - 1) + [
        slice(None)
    ]
    return np.asarray(stored.read(tuple(index[: len(stored.shape)]))).ravel()


def _step(stored: Stored | None, last_axis_only: bool = True) -> float | None:
    values = _values(stored, last_axis_only)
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
    marks = [*_values(arrays.get("nstagger_layout")), container.attributes.get("nstagger_layout")]
    if "frames" not in arrays or marks[0] is None:
        return None
    frames = Variable(arrays["frames"], _text(marks[0]), dt=_step(arrays.get("time")))
    return "nstagger", {"frames": frames}, "frames"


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
            components = len(stored.shape) - len(leading) - len(axes)
            layout = leading + axes + "c" * components
            variables[key] = Variable(
                stored, layout, name, periodic, _step(arrays.get("dimensions/time")), extent
            )
    return "The Well", variables, None


def _pdebench(container: Container) -> _Found:
    arrays = container.arrays
    if container.format != "hdf5":
        return None
    if {"velocity", "particles", "force"} <= arrays.keys():
        layouts, dt = {"velocity": "ntxyc", "particles": "ntxyc", "force": "nxyc"}, None
        variables = {
            key: Variable(arrays[key], layout, key, False) for key, layout in layouts.items()
        }
        written = int(container.attributes.get("latestIndex", arrays["velocity"].shape[1] - 1)) + 1
        if len(times := _values(arrays.get("t"))[:written]) > 1:
            dt = float(times[1] - times[0])
        for variable in (variables["velocity"], variables["particles"]):
            variable.dt, shape = dt, variable.stored.shape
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
        variable = Variable(stored, dt=_step(arrays.get(grid + "t")))
        if reacting:
            variable.layout, variable.periodic, variable.quantity = "ntyxc", False, "concentration"
        return "PDEBench", {"data": variable}, "data"
    if "x-coordinate" in arrays:
        axes, dt = (
            "".join(a for a in "xyz" if f"{a}-coordinate" in arrays),
            _step(arrays.get("t-coordinate")),
        )
        by_rank = {len(axes) + 1: "n" + axes, len(axes) + 2: "nt" + axes}
        fields = {key: a for key, a in arrays.items() if len(a.shape) > 1}
        variables = {k: Variable(a, by_rank.get(len(a.shape)), dt=dt) for k, a in fields.items()}
        return "PDEBench", variables, None
    return None


def _pdearena(container: Container) -> _Found:
    arrays, variables = container.arrays, {}
    for group in ("train", "valid", "test"):
        quantities = {f"{group}/u": "smoke", f"{group}/vx": "velocity", f"{group}/vy": "velocity"}
        if quantities.keys() <= arrays.keys():
            dts = _values(arrays.get(f"{group}/dt"))
            for key, quantity in quantities.items():
                variables[key] = Variable(
                    arrays[key], "ntxy", quantity, False, float(dts[0]) if len(dts) else None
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
    dt = _step(container.arrays.get("t"), last_axis_only=False)
    variables = {
        "a": Variable(start, "nxy", "vorticity", True, None, (1.0, 1.0)),
        "u": Variable(
            later,
            "nxyt",
            "vorticity",
            True,
            dt,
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
