"""The flags of python -m lagtorch, and those uses of it that only print something."""

import argparse
from collections.abc import Sequence

from hydra._internal.utils import get_args_parser

from lagtorch.cli.composer import CONFIG_NAME, Composer
from lagtorch.cli.overrides import as_typed
from lagtorch.errors import LagtorchError


def _parser() -> argparse.ArgumentParser:
    parser = get_args_parser()
    parser.prog = "python -m lagtorch"
    parser.exit_on_error = False
    return parser


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    if "--version" in argv:  # Hydra's parser would print its own
        return argparse.Namespace(version=True, config_dir=None)
    try:
        arguments, unknown = _parser().parse_known_intermixed_args(argv)
    except argparse.ArgumentError as error:
        raise LagtorchError(f"{error}. See --help.") from None
    if unknown:
        raise LagtorchError(f"There is no flag {unknown[0]}. Settings are written key=value, as in tracers=12.")
    if arguments.config_path or arguments.config_name or arguments.experimental_rerun:
        raise LagtorchError("The main configuration cannot be replaced. Add your own files with --config-dir DIR.")
    arguments.version = False
    arguments.overrides = [as_typed(override) for override in arguments.overrides]
    return arguments


def show_information(arguments: argparse.Namespace, composer: Composer) -> bool:
    """Serve --help and its like. False if the command asks for a run instead."""
    if arguments.version:
        from importlib.metadata import version

        print(f"lagtorch {version('lagtorch')}")
        return True
    hydra, overrides = composer.hydra, arguments.overrides
    with composer.explained(overrides):
        if arguments.help:
            hydra.app_help(CONFIG_NAME, _parser(), arguments)
        elif arguments.hydra_help:
            hydra.hydra_help(CONFIG_NAME, _parser(), arguments)
        elif arguments.cfg:
            hydra.show_cfg(CONFIG_NAME, overrides, arguments.cfg, arguments.package, arguments.resolve)
        elif arguments.info:
            hydra.show_info(arguments.info, CONFIG_NAME, overrides)
        elif arguments.shell_completion:
            hydra.shell_completion(CONFIG_NAME, overrides)
        elif not overrides:
            print(_experiments(composer))
        else:
            return False
    return True


def _experiments(composer: Composer) -> str:
    names = composer.names("experiment")
    width = max(map(len, names))
    lines = [f"  {name:<{width}}  {_description(name, composer)}".rstrip() for name in names]
    return "\n".join(
        ["Experiments:", *lines, "", "Run one:", "  python -m lagtorch +experiment=regime2", "See --help."]
    )


def _description(name: str, composer: Composer) -> str:
    """The comment at the top of an experiment's file."""
    path = composer.file("experiment", name)
    lines = path.read_text(encoding="utf-8").splitlines()[:2] if path else []
    return next((line.lstrip("# ") for line in lines if line.startswith("#") and "@package" not in line), "")
