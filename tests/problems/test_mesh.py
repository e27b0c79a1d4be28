import math

import meshio
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from nstagger.nn.mesh import MeshStagger, colour_cells
from nstagger.problems import MeshDiffusion


def mesh_problem(points, cells, **settings):
    return MeshDiffusion(tuple(points.ravel().tolist()), tuple(cells.ravel().tolist()), **settings)


def scattered(count, seed):
    points = np.random.default_rng(seed).random((count, 2))
    return mesh_problem(points, Delaunay(points).simplices)


def equilateral(n):
    """The unit equilateral triangle, cut into n² like it."""
    nodes = {(i, j): None for i in range(n + 1) for j in range(n + 1 - i)}
    index = {node: number for number, node in enumerate(nodes)}
    corners = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in nodes]
    corners += [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in nodes]
    cells = [[index[node] for node in cell] for cell in corners if set(cell) <= index.keys()]
    return np.array([(i + j / 2, j * math.sqrt(3) / 2) for i, j in nodes]) / n, np.array(cells)


def test_second_order_against_an_insulated_triangles_eigenmode():
    errors = []
    for n in (8, 16, 32):
        points, cells = equilateral(n)
        x, y = torch.from_numpy(points[cells].mean(1)).T
        k = 4 * math.pi / math.sqrt(3)  # three plane waves, each even about one side
        mode = sum(
            (k * (x * math.cos(a) + y * math.sin(a))).cos()
            for a in (math.pi / 2, math.pi / 6, -math.pi / 6)
        )
        end = mesh_problem(points, cells).solve(mode[None, None], 100, 100)[0, 1, 0]
        errors.append((end - mode * math.exp(-1e-2 * k**2)).abs().max().item())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)


def test_the_solver_zeroes_the_residual_and_conserves_heat():
    problem = scattered(60, 0)
    frames = problem.solve(problem.sample(2).double(), 5)
    assert problem.residual(frames).abs().max() < 1e-9
    assert (frames * problem._areas).sum(-1).diff(dim=1).abs().max() < 1e-13


@given(st.integers(200, 500), st.integers(2, 8), st.integers(0, 100))
def test_colours_are_balanced_and_interleaved(points, colours, seed):
    problem = scattered(points, seed)
    colour = colour_cells(problem.neighbours(), *problem.shape, colours)
    sizes, (left, right) = colour.bincount(), colour[problem.neighbours()]
    assert len(sizes) == colours
    assert sizes.max() <= 1.05 * sizes.min()
    assert (left == right).float().mean() < 0.5 / colours  # half of what chance would give


def test_gather_and_scatter_are_inverse_with_uneven_lanes():
    problem = scattered(50, 1)
    lanes = next(count for count in (3, 4, 5) if problem.shape[0] % count)
    model = MeshStagger(*problem.shape, lanes, 4, (2, 4, 2), 1, 1)
    model.fit_to(problem)
    x = torch.randn(3, 2, *problem.shape)
    assert torch.equal(model.merge(model.split(x)), x)
    torch.testing.assert_close(
        model.forward_lanes(model.split(x)[:, 1:2], [1]),
        model.forward_lanes(model.split(x))[:, 1:2],
    )


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([("quad", [[0, 1, 2, 3]])], "quad"),
        ([("triangle", [[0, 1, 2], [0, 1, 3], [0, 1, 4]])], "exactly two"),
        ([("triangle", [[0, 1, 2], [0, 2, 3], [0, 2, 4]])], "no area"),
        (None, "meshio cannot read"),
    ],
)
def test_unusable_meshes(tmp_path, cells, message):
    path, points = (
        tmp_path / "mesh.vtu",
        [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 0]],
    )
    meshio.write_points_cells(path, points, cells) if cells else path.write_text("not a mesh")
    with pytest.raises(ValueError, match=message):
        MeshDiffusion.from_file(path)


def square(n, jitter):
    """Right triangles, with their inner vertices moved by up to this share of a cell."""
    line = np.linspace(0, 1, n + 1)
    points = np.stack(np.meshgrid(line, line, indexing="ij"), -1)
    points[1:-1, 1:-1] += np.random.default_rng(n).uniform(-1, 1, (n - 1, n - 1, 2)) * jitter / n
    low = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    corners = np.array([[0, n + 1, n + 2], [0, 1, n + 2]])  # of both orientations
    return points.reshape(-1, 2), np.concatenate([low + each for each in corners])


@pytest.mark.parametrize(("jitter", "stretch"), [(0, 1), (0.25, 1), (0.2, 0.2)])
def test_second_order_on_any_triangles(jitter, stretch):
    errors = []
    for n in (8, 16, 32):
        points, cells = square(n, jitter)
        points[:, 1] *= stretch
        problem = MeshDiffusion(tuple(points.ravel()), tuple(cells.ravel().tolist()), 1.0, 1e-3)
        start = torch.tensor(np.cos(np.pi * points[cells].mean(1)[:, 0]))[None, None]
        frames = problem.solve(start, 100)
        assert problem.residual(frames).abs().max() < 1e-7
        exact = start * np.exp(-0.1 * np.pi**2)
        errors.append(((frames[:, -1] - exact).norm() / exact.norm()).item())
    assert errors[-1] < 2e-3
    assert (np.diff(np.log2(errors)) < -1.7).all()


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8", "\r\r\n")]
)
def test_gmsh_with_all_elements_saved(tmp_path, encoding, newline):
    sections = {
        "MeshFormat": "4.1 0 8",
        "PhysicalNames": '1;2 1 "Fläche"',
        "Entities": "0 1 1 0;1 0 0 0 2 0 0 0 0;1 0 0 0 2 1 0 1 1 0",
        "Nodes": "2 5 1 5;1 1 0 2;1;2;0 0 0;2 0 0;2 1 0 3;3;4;5;2 1 0;0 1 0;1 0.5 0",
        "Elements": "2 5 1 5;1 1 1 1;1 1 2;2 1 2 4;2 1 2 5;3 2 3 5;4 3 4 5;5 4 1 5",
    }
    text = "".join(f"${name};{lines};$End{name};" for name, lines in sections.items())
    (tmp_path / "a.msh").write_text(text.replace(";", newline), encoding, newline="")
    points, cells = MeshDiffusion.from_file(tmp_path / "a.msh").triangles()
    assert points.tolist() == [[0, 0], [2, 0], [2, 1], [0, 1], [1, 0.5]]
    assert cells.tolist() == [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


@pytest.mark.parametrize("form", ["gmsh22", "gmsh"])
@pytest.mark.parametrize("binary", [False, True])
def test_a_gmsh_file_that_is_cut_short_is_named(tmp_path, form, binary):
    points, cells = square(3, 0)
    meshio.write_points_cells(
        path := tmp_path / "a.msh", points, [("triangle", cells)], file_format=form, binary=binary
    )
    path.write_bytes(path.read_bytes()[:-18])
    with pytest.raises(ValueError, match="is cut short"):
        MeshDiffusion.from_file(path)


def test_meshes_as_generators_write_them(tmp_path):
    points, cells = square(3, 0)
    rounded = np.column_stack([points, 2 + 4e-16 * (np.arange(len(points)) % 2)])
    blocks = [("line", cells[:2, :2]), ("triangle", cells), ("triangle", cells[:3, ::-1])]
    for order in ([0, 1, 2], [0, 2, 1]):
        meshio.write(tmp_path / "a.vtu", meshio.Mesh(rounded[:, order], blocks))
        found = MeshDiffusion.from_file(tmp_path / "a.vtu").triangles()
        assert all(map(np.array_equal, found, (points, cells)))
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(rounded, blocks[:1]))
    with pytest.raises(ValueError, match=r"no faces.*physical group"):
        MeshDiffusion.from_file(tmp_path / "a.vtu")
