"""Solves each TOML file beside this one, and draws the manual's gallery."""

import sys
import tomllib
from pathlib import Path

from matplotlib.figure import Figure

import nstagger

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/gallery")
folder.mkdir(parents=True, exist_ok=True)
for path in sorted(Path(__file__).parent.glob("*.toml")):
    tables = tomllib.loads(path.read_text())
    del tables["problem"]["name"]
    equation, steps = nstagger.Equation(**tables["problem"]), tables["data"]["horizon"]
    is_line = len(equation.shape) == 1
    frames = equation.solve(equation.initial_states(1), steps, steps // 100 if is_line else steps)
    name, field = next(iter(equation.fields(frames[0]).items()))
    figure = Figure(figsize=(2.6, 2.2), layout="constrained")
    axes = figure.subplots()
    picture = (field if is_line else field[-1].T).numpy()
    figure.colorbar(axes.imshow(picture, origin="lower", aspect="auto", cmap="RdBu_r"))
    title = f"{name} {'up to' if is_line else 'at'} t = {steps * equation.dt:g}"
    axes.set(title=title, xlabel="x", ylabel="t" if is_line else "y", xticks=[], yticks=[])
    figure.savefig(folder / f"{path.stem}.png", dpi=90)
    print(folder / f"{path.stem}.png")
