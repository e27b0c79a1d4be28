"""What programs written against a release rely on. Entries of the JSON file are only ever added."""

import inspect
import json
import pkgutil

import pytest
import typer.main

from nstagger.cli import app
from nstagger.training.config_files import read_config

from .helpers import ROOT, finish, start

RELEASED = json.loads((ROOT / "tests/released_interface.json").read_text())


def described(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{parameter.name}:{parameter.kind.name.lower()}{default}"


def test_each_name_takes_the_arguments_that_it_took():
    for name, before in RELEASED["names"].items():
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


def test_each_command_takes_the_flags_that_it_took():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["flags"].items():
        assert set(flags) <= {f for p in commands[name].params for f in p.opts + p.secondary_opts}


def test_each_setting_is_still_known():
    windows, pool = (read_config(preset).tables() for preset in ("demo", "channel"))
    for table, keys in RELEASED["settings"].items():
        assert set(keys) <= windows[table].keys() | pool[table].keys()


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
