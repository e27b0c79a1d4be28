"""Diffusion on a triangle mesh of a ring, with its cells coloured into four lanes."""

import sys
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

import nstagger
from nstagger.cli import main


def write_ring(path: Path, spacing: float = 0.05) -> None:
    """Stands in for a mesh of your own, from Gmsh for example."""
    circles = []
    for radius in np.linspace(0.2, 0.5, round(0.3 / (0.87 * spacing)) + 1):
        angles = np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / spacing), endpoint=False)
        circles.append(radius * np.stack([np.cos(angles), np.sin(angles)], 1))
    points = np.concatenate(circles)
    cells = Delaunay(points).simplices
    cells = cells[cells.max(1) >= len(circles[0])]  # the others fill the hole
    meshio.write_points_cells(path, np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)])


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/mesh")
    out.mkdir(parents=True, exist_ok=True)
    write_ring(out / "ring.vtu")
    config = {
        "problem": nstagger.problems.MeshDiffusion.from_file(out / "ring.vtu"),
        "model": {"n_modes": [60], "n_layers": 2, "spatial_factors": [4], "temporal_factor": 10},
        "data": {"horizon": 100, "trajectories": 512, "windows": 8},
        "training": {"steps": 800, "batch": 8, "predicted_frames": 2, "optimizer": "soap"},
    }
    report = nstagger.evaluate(nstagger.train(config, out / "run", resume=True))
    print(f"Error-100: {report['error_k']['u']:.2%}")
    main(["simulate", str(out / "run"), "--out", str(out / "pictures"), "--overwrite"])
