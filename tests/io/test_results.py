"""Results are never lost or mixed."""

import io
import pathlib
import sys

import matplotlib
import pytest

from nstagger.io.results import results

from ..helpers import TINY, finish, start

NAMES = ["a", "b", "c"]


def write(folder, text, names, overwrite=True):
    with results(folder, "", NAMES, overwrite) as (draft, _):
        for name in names:
            (draft / name).write_text(text)


def content(folder):
    return {path.name: path.read_text() for path in folder.glob("[a-z]*")}


def test_a_second_writer_is_refused_while_the_first_works(tmp_path):
    with results(tmp_path, "", NAMES, False), pytest.raises(BlockingIOError, match="another run"):
        write(tmp_path, "second", "a")


@pytest.mark.parametrize("failing", range(6))
def test_an_overwrite_that_is_cut_anywhere_leaves_one_whole_result(tmp_path, monkeypatch, failing):
    write(tmp_path, "old", "abc")
    rename, calls = pathlib.Path.rename, iter(range(100))

    def dying(*arguments):
        if next(calls) >= failing:
            raise SystemError  # and nothing more runs, as after a kill
        return rename(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "rename", dying)
        with pytest.raises(SystemError):
            write(tmp_path, "new", "ab")
    assert len(set(content(tmp_path).values())) <= 1
    with pytest.raises(FileExistsError):
        write(tmp_path, "third", "a", overwrite=False)
    assert content(tmp_path) == (
        dict.fromkeys("abc", "old") if failing < 3 else dict.fromkeys("ab", "new")
    )


def test_an_overwrite_removes_every_format_and_a_failure_removes_nothing(run, tmp_path):
    run("solve", TINY, "--steps", 4, "--format", "vtk", "--out", "o")
    before = sorted(tmp_path.rglob("*"))
    run("solve", TINY, "--set", "problem.dt=100", "--out", "o", "--overwrite", code=1)
    assert sorted(tmp_path.rglob("*")) == before
    run("solve", TINY, "--steps", 2, "--out", "o", "--overwrite")
    assert {p.name for p in tmp_path.glob("o/[a-z]*")} == {
        "frames.npz",
        "fields.png",
        "animation.gif",
    }


@pytest.mark.parametrize("variables", [{"RANK": "1"}, {"WORLD_SIZE": "4", "RANK": "3"}])
def test_a_stray_launcher_variable_silences_nothing(run, tiny_run, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert pathlib.Path(run("simulate", tiny_run, "--steps", 0, "--json")["files"][0]).exists()


def test_the_users_plot_settings_and_encoding_fail_nothing(run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "ascii"))
    with matplotlib.rc_context({"text.usetex": True, "savefig.format": "pgf"}):
        run("solve", TINY, "--steps", 1, "--out", "Strömung")
    out.seek(0)
    assert "Str\\xf6mung/fields.png" in out.read()
    finish(start("-c", "import nstagger.viz", MPLBACKEND="not a back end"))
