"""What programs written against a release rely on. The JSON files are never regenerated.

The second lists a name only if it was new or had changed.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer.main

import nstagger
from nstagger.cli import app
from nstagger.training.config_files import read_config

from ..helpers import ROOT, finish, start

FIRST, SECOND = (
    json.loads((ROOT / f"tests/released/{name}.json").read_text()) for name in ("first", "second")
)
each_release = pytest.mark.parametrize("released", [FIRST, SECOND], ids=["first", "second"])


def described(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{parameter.name}:{parameter.kind.name.lower()}{default}"


@each_release
def test_each_name_takes_the_arguments_that_it_took(released):
    for name, before in released["names"].items():
        found = pkgutil.resolve_name(name.replace(".", ":", 1))
        if before is None:
            continue
        parameters = [
            p
            for p in inspect.signature(found).parameters.values()
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        now = list(map(described, parameters))
        positional = [entry for entry in before if ":keyword_only" not in entry]
        assert now[: len(positional)] == positional, name
        assert set(before) <= set(now), name
        added = [p for p in parameters if described(p) not in before]
        assert all(p.default is not p.empty for p in added), name


def test_each_class_attribute_has_the_value_that_it_had():
    for name, values in SECOND["values"].items():
        found = {key: getattr(getattr(nstagger.problems, name), key) for key in values}
        assert json.loads(json.dumps(found)) == values, name


@each_release
def test_each_command_takes_the_flags_that_it_took(released):
    commands = typer.main.get_command(app).commands
    for name, flags in released["flags"].items():
        now = {f: p.default for p in commands[name].params for f in p.opts + p.secondary_opts}
        assert set(flags) <= now.keys()
        assert released is FIRST or flags.items() <= now.items()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("command", SECOND["commands"])
def test_each_command_gives_the_figures_and_files_that_it_gave(run, command):
    folders = {"stored": ROOT / "tests/io/version1", "tests": ROOT / "tests"}
    found = run(*(word.format(**folders) for word in command.split()), "--json")
    before = SECOND["commands"][command]
    assert set(before["keys"]) <= found.keys()
    assert before["files"] == sorted(Path(path).name for path in found.get("files", []))


def test_each_setting_is_still_known_and_has_its_default():
    assert all(set(keys) <= SECOND["settings"][t].keys() for t, keys in FIRST["settings"].items())
    plain = {"problem": {"name": "periodic"}}
    assert read_config(plain | SECOND["settings"]) == read_config(plain)


@pytest.mark.parametrize("name", SECOND["presets"])
def test_each_preset_trains_what_it_trained(name):
    """One that has gained stages begins as it did. Two have gained a setting of the run."""
    edits = {"tunnel": {"run.tolerance": 7e-4}, "channel-lordnet-long": {"run.reseed_every": 8}}
    assert read_config(name) == read_config(SECOND["presets"][name], edits.get(name))


@pytest.mark.parametrize(
    ("arguments", "code", "expected"),
    [
        (["--help"], 0, "simulate"),
        (["--version"], 0, "nstagger 0."),
        (["train", "--help"], 0, "--resume"),
        (["simulate", "cavity", "--stpes", "3"], 2, "--steps"),
    ],
)
def test_help_and_mistakes_are_answered_without_torch(arguments, code, expected):
    script = (
        "import sys; sys.modules['torch'] = sys.modules['numpy'] = None\n"
        "from nstagger.cli import main; main(sys.argv[1:])"
    )
    assert expected in "".join(finish(start("-c", script, *arguments), code))
