"""The help is in whole sentences, and a flag is wherever it applies."""

import click
import pytest
from click.testing import CliRunner

from hil.cli import flightsw

# Each sentence tells the command to do something, or gives the default.
NO_VERB = ("A ", "An ", "The ", "How ", "When ", "Who ", "Default")
TOGETHER = {
    "SCENARIO": {"--estimator", "--set", "--seed", "--plugin"},
    "LOG": {"--skip-bad-rows"},
    "--plugin": {"--no-jit", "--bounds-check"},
    "--out": {"--overwrite", "--json"},
    "--link": {"--connect", "--resume", "--checkpoint"},
    "--spin": {"--core", "--fifo", "--watch"},
}


@pytest.mark.parametrize("name", flightsw.commands)
def test_a_commands_help(name):
    command = flightsw.commands[name]
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    for text in (command.short_help, *(option.help for option in options)):
        assert text[0].isupper() and text.endswith(".") and not text.startswith(NO_VERB) and "Default" not in text
    arguments = {p.human_readable_name.strip("[].") for p in command.params if p not in options}
    words = arguments | {option.opts[0] for option in options}
    assert {flag for word in words for flag in TOGETHER.get(word, ())} <= words
    shown = CliRunner().invoke(flightsw, [name, "--help"]).output
    assert all(f"{word} is" in " ".join(shown.split()) for word in arguments - {"NAME"})


def test_the_list_of_commands_cuts_no_sentence_short():
    assert "..." not in CliRunner().invoke(flightsw, ["--help"]).output.partition("Commands:")[2]
