"""The manual against the product: its commands run, its links lead somewhere, and it names every key."""

import dataclasses
import re
import shlex
import tomllib
import typing

import pytest
from helpers import EXAMPLES, ROOT, flightsw, python

import flightsw as flight
import ground
import hil
from flightsw.core import registry
from flightsw.core.task import Schedule
from flightsw.devices import KINDS
from ground.scenario.schema import FixedKeys
from ground.scenario.worlds import WORLDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their own tests follow them step by step.
TUTORIALS = ("plugins.md", "tutorial.md")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    text = "".join(blocks(page, "console")).replace("\\\n", " ")
    return [shlex.split(line[2:], comments=True) for line in text.splitlines() if line.startswith("$ flightsw")]


def pages_with(find):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if p.name not in TUTORIALS and find(p)], ids=lambda p: p.name
    )


@pages_with(commands)
@pytest.mark.thorough
def test_the_commands_that_a_page_shows_work(page, tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    for _, *arguments in commands(page):
        if ">" in arguments:
            (tmp_path / arguments[-1]).write_text(flightsw(*arguments[:-2], cwd=tmp_path).stdout)
        else:
            assert flightsw(*arguments, cwd=tmp_path).stdout


def whole_scenarios(page):
    return [block for block in blocks(page, "toml") if "extends" in tomllib.loads(block)]


@pages_with(whole_scenarios)
def test_the_scenarios_that_a_page_shows_load(page, tmp_path):
    for block in whole_scenarios(page):
        (tmp_path / "shown.toml").write_text(block)
        assert ground.load_scenario(tmp_path / "shown.toml").load.tasks


def test_the_python_page_runs(tmp_path):
    printed = python("\n".join(blocks(ROOT / "docs/python.md", "python")), cwd=tmp_path)
    assert printed == "".join(blocks(ROOT / "docs/python.md", "text")).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_the_files_that_a_page_names_exist(page):
    text = page.read_text()
    targets = [page.parent / target for target in re.findall(r"\]\((?!http)([^)# ]+)[)#]", text)]
    targets += [
        ROOT / name
        for name in re.findall(r"\b(?:tests|examples|benchmarks|flightsw|ground|hil)/(?![\w/]*NAME)[\w/-]+\.\w+", text)
    ]
    assert [target for target in targets if not target.exists()] == []


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(re.findall(r"\]\(([^)]+)\)", PAGES[0].read_text()))


def keys_of(kind):
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return {key for field in dataclasses.fields(kind) for key in (field.name, *keys_of(hints[field.name]))}
    return {key for argument in typing.get_args(kind) for key in keys_of(argument)}


def test_every_scenario_key_and_public_name_is_in_the_manual():
    declarations = [registry.built_in(name) for name in registry.BUILT_IN]
    kinds = [FixedKeys, Schedule, *KINDS.values(), *WORLDS.values()]
    kinds += [kind for declaration in declarations for kind in (declaration.options, declaration.model)]
    public = {name for module in (flight, flight.kernels, flight.plugin, ground, hil) for name in module.__all__}
    quoted = " ".join(re.findall(r"```.*?```|`[^`]+`", "".join(page.read_text() for page in PAGES), re.DOTALL))
    assert public.union(*map(keys_of, kinds)) - set(re.findall(r"\w+", quoted)) == set()
