"""The command line: flags, and overrides written `key=value`."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from lagtorch.errors import LagtorchError

# The module of each subcommand. Without one, the arguments describe a benchmark.
SUBCOMMANDS = {
    "assimilate": "assimilate",
    "export": "export",
    "forecast": "forecast",
    "leaderboard": "leaderboard",
    "list": "catalogue",
    "submit": "submit",
    "train": "train",
}


class Parser(argparse.ArgumentParser):
    """Has the flags that all commands with settings share, and raises `LagtorchError` for a mistake."""

    def __init__(self) -> None:
        super().__init__(prog="lagtorch", add_help=False)
        self.add_argument("--help", "-h", action="store_true", help="show the command's help")
        self.add_argument("--config-dir", "-cd", help="a folder with your own filters/, flow/ or experiment/")
        self.add_argument("overrides", nargs="*", help="settings, written key=value")

    def read(self, argv: Sequence[str]) -> argparse.Namespace:
        """Parse the arguments. Flags and overrides may stand in any order."""
        arguments, unknown = self.parse_known_intermixed_args(argv)
        if unknown:
            raise LagtorchError(f"There is no flag {unknown[0]}. Settings are written key=value; see --help.")
        return arguments

    def error(self, message: str) -> NoReturn:
        """Raise where argparse would exit."""
        raise LagtorchError(f"{message}. See --help.")
