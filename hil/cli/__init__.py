"""The `flightsw` command. Each module of `commands` adds one subcommand, and imports its work lazily."""

import importlib
import os
import pkgutil
import signal
import sys
from typing import NoReturn

import click

from flightsw.roomy_stack import with_roomy_stack
from ground.data.errors import InputError, RunError
from hil.cli import commands
from hil.cli.process import tune_process

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
_ARGUMENTS = {
    "SCENARIO": "SCENARIO is a TOML file, or a name that `flightsw scenarios` lists.",
    "LOG": "LOG is a file of readings, a folder or an archive of them, or - for standard input.",
    "DIR": "DIR is a folder that --out wrote.",
}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="flightsw")
def flightsw() -> None:
    """Fly attitude estimators under a flight computer's constraints.

    SCENARIO is a TOML file or a built-in name. Try: flightsw run spinner
    """


def _explain(command: click.Command) -> click.Command:
    """Click would cut the first sentence short in the list of commands, and say nothing of the arguments."""
    command.short_help = (command.help or "").partition(".")[0] + "."
    words = [parameter.human_readable_name.strip("[].") for parameter in command.params]
    command.epilog = " ".join(_ARGUMENTS[word] for word in words if word in _ARGUMENTS) or None
    return command


for _found in pkgutil.iter_modules(commands.__path__):
    flightsw.add_command(_explain(importlib.import_module(f"{commands.__name__}.{_found.name}").command))


def _leave(message: str, status: int) -> NoReturn:
    click.echo(f"flightsw: {message}", err=True)
    sys.exit(status)


def main() -> NoReturn:
    # A polite kill gets the same orderly ending as Ctrl-C, and so does Ctrl-C sent to a background job.
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, signal.default_int_handler)
    tune_process()
    try:
        sys.exit(with_roomy_stack(lambda: flightsw.main(prog_name="flightsw", standalone_mode=False)))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(EXIT_BAD_INPUT)
    except click.ClickException as error:
        _leave(error.format_message(), EXIT_BAD_INPUT)
    except InputError as error:
        _leave(str(error), EXIT_BAD_INPUT)
    except BrokenPipeError:
        # Whoever read our output has gone, and Python would complain again while flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(EXIT_FAILED)
    except (RunError, OSError) as error:
        _leave(str(error), EXIT_FAILED)
    except (click.Abort, KeyboardInterrupt):
        _leave("interrupted", EXIT_FAILED)
