import re
import runpy
import shlex
import sys
import types

import pytest
import typer

from nstagger import cli

from .helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@each_page
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "page", module := types.ModuleType("page"))
    exec(blocks(page, "python"), vars(module))


@each_page
def test_commands_parse(page):
    commands = typer.main.get_command(cli.app).commands
    for words in (shlex.split(line, comments=True) for line in blocks(page, "sh").splitlines()):
        if "nstagger" in words:
            name, *arguments = words[words.index("nstagger") + 1 :]
            assert commands[name].make_context(name, arguments).args == []
        elif words[:1] == ["make"]:
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@each_page
def test_links_anchors_and_named_files_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
    for path in re.findall(r"\b(?:examples|bench|tests|csrc)/[\w/]+\.\w+", text):
        assert (ROOT / path).exists(), path


def test_the_results_page_is_what_the_raw_results_give():
    markdown = runpy.run_path(str(ROOT / "bench/report.py"))["markdown"]
    assert (ROOT / "docs/results.md").read_text() == markdown(ROOT / "bench/results")
