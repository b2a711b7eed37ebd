"""What `export` and `submit` share: they take an experiment as a run does, and a few settings of their own."""

import shlex
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from lagtorch.cli.arguments import Parser
from lagtorch.cli.hydra.requests import Request, compose_command, read_request
from lagtorch.cli.single import exit_code
from lagtorch.config.composer import Composer, Values
from lagtorch.config.overrides import as_typed, key_of, parse
from lagtorch.errors import LagtorchError
from lagtorch.experiments.progress import Display
from lagtorch.experiments.stored.user_code import Command


class Call(NamedTuple):
    """A command line as it was read: the command's own `settings`, and the `request` that the rest of it makes."""

    settings: Values
    request: Request
    composer: Composer
    command: Command


def run_on_experiment(
    name: str, own: Collection[str], texts: Collection[str], job: Callable[[Call, Display], None], argv: Sequence[str]
) -> int:
    """Run a command that names an experiment, and return its exit code.

    Args:
        name: The defaults of its own settings are in conf/`name`.yaml.
        own: The keys of those settings. Any other is a setting of the experiment.
        texts: The keys whose values are taken just as they were typed.
        job: Does the work.
        argv: The flags and overrides.
    """

    def run(display: Display) -> None:
        arguments = Parser().read(argv)
        composer = Composer(arguments.config_dir)
        settings = composer.flat(name, [entry for entry in arguments.overrides if key_of(entry) in own], texts)
        overrides = [as_typed(entry) for entry in arguments.overrides if key_of(entry) not in own]
        if swept := [entry for entry in overrides if parse(entry).is_sweep_override()]:
            raise LagtorchError(f"{swept[0]} is a sweep, and lagtorch {name} takes one value.")
        command = Command(shlex.join(["lagtorch", name, *argv]), composer.folders)
        with command.running():
            request = read_request(composer, compose_command(composer, overrides, multirun=False), overrides, 0)
            job(Call(settings, request, composer, command), display)

    return exit_code(run)
