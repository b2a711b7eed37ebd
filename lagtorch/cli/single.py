"""What the commands share: plain errors with exit codes, and for those of a single job, settings from one file."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from lagtorch.cli.arguments import Parser
from lagtorch.cli.status import FAILED, INTERRUPTED, OK, REFUSED
from lagtorch.cli.terminal.bars import choose_display
from lagtorch.cli.terminal.plain_warnings import plain_warnings
from lagtorch.config.composer import CONF_DIR, Composer, Values
from lagtorch.config.settings import Setting, explain
from lagtorch.errors import LagtorchError, describe, missing_extra
from lagtorch.experiments.progress import Display
from lagtorch.experiments.stored.user_code import Command

Settings = Values

log = logging.getLogger(__name__)


def exit_code(command: Callable[[Display], int | None]) -> int:
    """Run a command. An error that is the user's or the machine's becomes a line, and not a traceback."""
    with choose_display().attached() as display, plain_warnings():
        try:
            return command(display) or OK
        except LagtorchError as error:
            log.error("Error: %s", error)
            return REFUSED
        except ModuleNotFoundError as error:
            log.error("Error: %s", missing_extra(error))
            return REFUSED
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            return OK
        except (OSError, MemoryError) as error:
            log.error("Error: %s", describe(error))
            return FAILED
        except KeyboardInterrupt:
            log.error("Stopped.")
            return INTERRUPTED


def run_command(
    name: str,
    examples: str,
    texts: Collection[str],
    job: Callable[[Settings, Composer, Display], None],
    argv: Sequence[str],
    shared: Mapping[str, Setting] | None = None,
) -> int:
    """Run a command of a single job, and return its exit code.

    Args:
        name: Its settings are those of conf/`name`.yaml.
        examples: The start of its help.
        texts: The keys whose values are taken just as they were typed.
        job: Does the work.
        argv: The flags and overrides.
        shared: The settings of a run that this command takes too.
    """
    shared = shared or {}

    def command(display: Display) -> None:
        arguments = Parser().read(argv)
        if arguments.help or not argv:
            defaults = (CONF_DIR / f"{name}.yaml").read_text(encoding="utf-8")
            if shared:
                defaults += f"\n# As in a run\n{explain(shared)}"
            display.line(f"{examples}\n\nSettings, written key=value:\n\n{defaults}")
            return
        composer = Composer(arguments.config_dir)
        left_out = {key: declaration.if_left_out for key, declaration in shared.items()}
        settings = composer.flat(name, arguments.overrides, texts, left_out)
        with Command(name, composer.folders).running():
            try:
                job(settings, composer, display)
            except Exception as error:
                if not composer.folders or isinstance(error, OSError | MemoryError | ModuleNotFoundError):
                    raise
                raise LagtorchError(describe(error)) from None  # it names the line of the user's file

    return exit_code(command)


def users_entry(composer: Composer, group: str, name: str | None) -> Settings | None:
    """Give the settings of a flow or filter from `--config-dir`, or None for a built-in one."""
    if name is None or (composer.file(group, name) or Path()).is_relative_to(CONF_DIR):
        return None
    return composer.entry(group, name)


def require_given(settings: Settings, key: str, example: str) -> str:
    """Give a setting that has no default, or say how to write it."""
    if not settings[key]:
        raise LagtorchError(f"{key} is missing: add {key}={example}. See --help.")
    return settings[key]
