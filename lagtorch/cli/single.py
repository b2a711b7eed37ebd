"""What the commands that run a single job share: key=value settings over a file of conf/, and plain errors."""

import argparse
import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from lagtorch.catalog import CONF_DIR, unknown_name
from lagtorch.cli.benchmark import FAILED, INTERRUPTED, OK, REFUSED
from lagtorch.cli.composer import Composer, plain
from lagtorch.cli.display import Display, choose_display
from lagtorch.cli.failures import describe
from lagtorch.cli.overrides import is_file, key_of, parse
from lagtorch.cli.user_code import UserCode
from lagtorch.errors import LagtorchError

Settings = dict[str, Any]
_PATHS = ("tracks", "out", "points", "truth", "estimate", "filter_options.model")
_EXTRA = ("xarray", "netCDF4", "pyproj", "zarr")


def run_command(
    name: str,
    examples: str,
    texts: Collection[str],
    job: Callable[[Settings, Composer, Display], None],
    argv: Sequence[str],
) -> int:
    """Run `job` on conf/<name>.yaml with the overrides in `argv`. Keys in `texts` are taken just as typed."""
    defaults = (CONF_DIR / f"{name}.yaml").read_text(encoding="utf-8")
    with choose_display().attached() as display:
        try:
            arguments = _parse_arguments(argv)
            if arguments.help or not argv:
                print(f"{examples}\n\nSettings, written key=value:\n\n{defaults}")
                return OK
            settings = yaml.safe_load(defaults)
            for override in arguments.overrides:
                _apply(settings, override, texts)
            with _users_folder(arguments.config_dir) as composer:
                job(settings, composer, display)
            return OK
        except LagtorchError as error:
            status, message = REFUSED, f"Error: {error}"
        except ModuleNotFoundError as error:
            if error.name not in _EXTRA:
                raise
            status, message = REFUSED, f"Error: this command needs {error.name}: pip install 'lagtorch[drifters]'"
        except (OSError, MemoryError) as error:
            status, message = FAILED, f"Error: {describe(error)}"
        except KeyboardInterrupt:
            status, message = INTERRUPTED, "Stopped."
        display.line(message, is_warning=True)
        return status


def _parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("overrides", nargs="*")
    try:
        arguments, unknown = parser.parse_known_intermixed_args(argv)
    except argparse.ArgumentError as error:
        raise LagtorchError(f"{error}. See --help.") from None
    if unknown:
        raise LagtorchError(f"There is no flag {unknown[0]}. Settings are written key=value; see them with --help.")
    return arguments


def _apply(settings: Settings, override: str, texts: Collection[str]) -> None:
    if "=" not in override:
        raise LagtorchError(f"Cannot read {override!r}. Settings are written key=value; quote a name with spaces.")
    key = key_of(override)
    group, dot, leaf = key.partition(".")
    if group not in settings or (dot and not isinstance(settings[group], dict)):
        raise unknown_name("setting", key, list(settings))
    value = _value(key, override.partition("=")[2], is_text=key in texts or key in _PATHS)
    if dot:
        settings[group][leaf] = value
    else:
        settings[key] = value


def _value(key: str, text: str, is_text: bool) -> Any:
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and not is_file(text)
    if is_text and text != "null":
        text = text[1:-1] if is_quoted else text
        return os.path.expanduser(text) if key in _PATHS else text  # noqa: PTH111 (Path would drop a final slash)
    parsed = parse(f"{key}={text}")
    if parsed.is_sweep_override():
        raise LagtorchError(f"{key} takes one value, and a list is written '{key}=[{text}]'.")
    return parsed.value()


@contextmanager
def _users_folder(config_dir: str | None) -> Iterator[Composer]:
    composer = Composer(config_dir)
    code = UserCode.of("single job", composer.folders)
    try:
        yield composer
    except Exception as error:
        if config_dir is None:
            raise
        raise LagtorchError(describe(error)) from None  # it names the line of the user's file
    finally:
        code.uninstall()


def users_entry(composer: Composer, group: str, name: str | None) -> Settings | None:
    """The settings of a flow or filter from --config-dir; None for a built-in one."""
    if name is None or (composer.file(group, name) or Path()).is_relative_to(CONF_DIR):
        return None
    if name not in composer.names(group):
        raise unknown_name(group.removesuffix("s"), name, composer.names(group))
    entry = plain(composer.compose([f"{group}={name}" if group == "flow" else f"{group}=[{name}]"]))[group]
    return entry if group == "flow" else entry[name]


def require_given(settings: Settings, key: str, example: str) -> str:
    if not settings[key]:
        raise LagtorchError(f"{key} is missing: add {key}={example}. See --help.")
    return settings[key]


def require_writable_folder(out: str) -> None:
    """Find out before the work, and without creating it."""
    nearest = next(path for path in (Path(out).absolute(), *Path(out).absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        cause = error.strerror if nearest.is_dir() else f"{nearest} is a file"
        raise LagtorchError(f"Cannot write to {out}: {cause}. Choose another folder with out=.") from None
