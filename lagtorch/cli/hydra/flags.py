"""Hydra's flags, and those uses of the command that only print something."""

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from hydra.plugins.completion_plugin import CompletionPlugin
from hydra.types import RunMode

from lagtorch.cli.arguments import SUBCOMMANDS, Parser
from lagtorch.cli.catalogue import listing
from lagtorch.config.composer import CONFIG_NAME, Composer
from lagtorch.config.overrides import as_typed
from lagtorch.config.private import Hydra, completions
from lagtorch.config.settings import FigureSettings, RunSettings, explain
from lagtorch.errors import LagtorchError, nearest_hint, unknown_name
from lagtorch.machine import package_version

_INFORMATION = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def _parser() -> Parser:
    parser = Parser()
    add = parser.add_argument
    add("--multirun", "-m", action="store_true", help="run a job for each of the values that commas separate")
    add("--run", "-r", action="store_true", help="run a single job, which is the default")
    add("--cfg", "-c", choices=["job", "hydra", "all"], help="print the settings [job|hydra|all] and run nothing")
    add("--resolve", action="store_true", help="with --cfg, print the values of ${...}")
    add("--package", "-p", help="with --cfg, print only this part")
    add("--info", "-i", nargs="?", const="all", choices=_INFORMATION, help=f"describe [{'|'.join(_INFORMATION)}]")
    add("--shell-completion", "-sc", action="store_true", help='install with: eval "$(lagtorch -sc install=bash)"')
    add("--hydra-help", action="store_true", help="show this help")
    add("--version", action="store_true", help="print lagtorch's version")
    add("--config-path", "-cp", "--config-name", "-cn", dest="main_config", help="not supported: use --config-dir")
    return parser


def read_arguments(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line of a benchmark. The overrides are put in the form that Hydra accepts."""
    arguments = _parser().read(argv)
    if arguments.main_config:
        raise LagtorchError("The main configuration cannot be replaced. Add your own files with --config-dir DIR.")
    arguments.overrides = [as_typed(override) for override in arguments.overrides]
    return arguments


def show_information(arguments: argparse.Namespace, composer: Composer) -> bool:
    """Serve `--help` and its like. Return False if the command asks for a run instead."""
    overrides = arguments.overrides
    if overrides and overrides[0].isalpha() and nearest_hint(overrides[0], SUBCOMMANDS):
        raise unknown_name("command", overrides[0], SUBCOMMANDS)
    hydra = Hydra("lagtorch", composer.loader)
    with composer.explained(overrides):
        if arguments.version:
            print(f"lagtorch {package_version('lagtorch')}")
        elif arguments.help:
            hydra.app_help(CONFIG_NAME, _parser(), arguments)
            print(f"Their defaults and meanings:\n{explain(RunSettings.declared() | FigureSettings.declared())}")
        elif arguments.hydra_help:
            hydra.hydra_help(CONFIG_NAME, _parser(), arguments)
        elif arguments.cfg:
            hydra.show_cfg(CONFIG_NAME, overrides, arguments.cfg, arguments.package, arguments.resolve)
        elif arguments.info:
            hydra.show_info(arguments.info, CONFIG_NAME, overrides)
        elif arguments.shell_completion:
            _complete(hydra, overrides)
        elif not overrides:
            print(f"{listing('experiments', composer)}\n\nRun one:\n  lagtorch +experiment=regime2\nSee --help.")
        else:
            return False
    return True


def _complete(hydra: Hydra, overrides: list[str]) -> None:
    if any(override.startswith("query=") for override in overrides):
        separator = "\n" if "query=fish" in overrides else " "
        with suppress(Exception):  # a line that is half typed may well be wrong, and then there is nothing to suggest
            print(separator.join(_suggestions(os.environ["COMP_LINE"])))
    else:
        sys.argv[0] = "lagtorch"  # Hydra installs completion for this name, which under `python -m` is a file's
        hydra.shell_completion(CONFIG_NAME, overrides)


def _suggestions(line: str) -> list[str]:
    """Complete a half-typed command line. Hydra's own query would read it without lagtorch's flags and shortcuts."""
    typed = read_arguments(CompletionPlugin.strip_python_or_app_name(line).split())
    word = typed.overrides.pop() if typed.overrides and not line.endswith(" ") else ""
    mode = RunMode.MULTIRUN if typed.multirun else RunMode.RUN
    return completions(Composer(typed.config_dir).loader, CONFIG_NAME, typed.overrides, word, mode)
