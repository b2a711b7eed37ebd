"""Composes the YAML files of conf/ and of a user's folder, and puts Hydra's errors in the user's terms."""

import copy
import difflib
import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra import version
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lagtorch.config.overrides import key_of, parse, quote, single_value
from lagtorch.config.private import make_loader
from lagtorch.errors import NO_ROOM, LagtorchError, unknown_name

_PACKAGE = Path(__file__).resolve().parents[1]
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
CONFIG_NAME = "config"

_NOUNS = {
    "flow": "flow",
    "filters": "filter",
    "experiment": "experiment",
    "hydra/launcher": "launcher",
    "hydra/sweeper": "sweeper",
}
_EXTRAS = {"submitit_slurm": "slurm", "submitit_local": "slurm", "optuna": "tune"}

# What a YAML file holds. Its shape is not known until it has been checked.
Values = dict[str, Any]


class Composition(NamedTuple):
    """The chosen experiment and flow, and the settings that their files give, with `${...}` not yet resolved."""

    experiment: str | None
    flow: str | None
    values: Values


def _nearest(tracers: int, table: Mapping[str, object]) -> object:
    """Resolve `${nearest:${tracers},{L64: 2.0, L256: 1.0}}` to the entry whose tracer count is nearest in ratio."""
    return table[min(table, key=lambda key: abs(math.log(int(str(key).lstrip("L")) / tracers)))]


OmegaConf.register_new_resolver("nearest", _nearest, replace=True)


class Composer:
    """Reads configurations.

    Args:
        config_dir: A user's folder with `filters/`, `flow/` or `experiment/`, searched beside conf/.

    Attributes:
        folders: That folder as an absolute path, or nothing.
        loader: Hydra's loader of the files.
        names: Lists the entries of a group, such as "filters".
    """

    def __init__(self, config_dir: str | os.PathLike[str] | None = None) -> None:
        self.folders: tuple[str, ...] = ()
        if config_dir is not None:
            folder = Path(config_dir).expanduser().resolve()
            if not folder.is_dir():
                raise LagtorchError(f"--config-dir: there is no folder {config_dir}.")
            self.folders = (str(folder),)
        if not OmegaConf.has_resolver("hydra"):  # otherwise a user's own Hydra program has set these
            version.setbase("1.3")
            setup_globals()
        self.loader = make_loader(str(CONF_DIR), self.folders)
        self.names: Callable[[str], list[str]] = cache(self.loader.get_group_options)
        self._compositions: dict[tuple[str, ...], Composition] = {}

    def file(self, group: str, name: str) -> Path | None:
        """Find the YAML file of a flow, filter or experiment."""
        candidates = dict.fromkeys(Path(folder, group, f"{name}.yaml") for folder in (str(CONF_DIR), *self.folders))
        files = [file for file in candidates if file.is_file()]
        if len(files) > 1:  # Hydra would take ours without a word
            raise LagtorchError(f"{files[1]} has the name of a built-in {_NOUNS[group]}. Give it another.")
        return files[0] if files else None

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        """Compose conf/config.yaml with the overrides. The result has Hydra's own settings too."""
        for override in overrides:
            self._check_choice(override)
        with self.explained(overrides):
            return self.loader.load_configuration(CONFIG_NAME, list(overrides), mode)

    def flat(self, name: str, overrides: Sequence[str], texts: Collection[str], shared: Values | None = None) -> Values:
        """Read conf/`name`.yaml, in which `flow` is a plain setting and no choice of a file, and apply the overrides.

        Args:
            name: "assimilate" or "export".
            overrides: Words written `key=value`.
            texts: The keys whose values are taken just as they were typed.
            shared: The defaults of further settings, which the file leaves out.
        """
        values = self.resolve(self.loader.load_configuration(name, [], RunMode.RUN)) | (shared or {})
        for override in overrides:
            if "=" not in override:
                raise LagtorchError(f"Cannot read {override!r}. Settings are written key=value; quote any spaces.")
            key = key_of(override)
            group, _, leaf = key.partition(".")
            if group not in values or (leaf and not isinstance(values[group], dict)):
                raise unknown_name("setting", key, values)
            holder = values[group] if leaf else values
            holder[leaf or key] = single_value(key, override.partition("=")[2], is_text=key in texts)
        return values

    def choose(
        self, experiment: str | None = None, flow: str | None = None, filters: Sequence[str] | None = None
    ) -> Composition:
        """Compose the files of these names. What is not named is the experiment's own."""
        overrides = []
        if experiment is not None:
            overrides.append(f"+experiment={quote(experiment)}")
        if flow is not None:
            overrides.append(f"flow={quote(flow)}")
        if filters is not None:
            overrides.append(f"filters=[{','.join(map(quote, filters))}]")
        key = tuple(overrides)
        if key not in self._compositions:
            config = self.compose(overrides)
            values: Values = OmegaConf.to_container(config)  # type: ignore[assignment]
            choices = values.pop("hydra")["runtime"]["choices"]
            self._compositions[key] = Composition(choices.get("experiment"), choices.get("flow"), values)
        return copy.deepcopy(self._compositions[key])

    def entry(self, group: str, name: str) -> Values:
        """Give the resolved settings in the file of one flow or filter: its `_target_` and its options."""
        values = self.written(group, name)
        if "${" not in str(values):
            return values
        if group == "flow":
            return self.resolve(self.choose(flow=name).values, "flow")
        return self.resolve(self.choose(filters=[name]).values, f"filters.{name}")

    def selected(self, filters: Values) -> list[str]:
        """List the filters to run. An experiment may also set options of one that is left out, and so has no target."""
        if not isinstance(filters, dict):
            return []
        for name, options in filters.items():
            if not isinstance(options, dict):
                raise LagtorchError(f"filters.{name} is no filter. A file filters/NAME.yaml has the one top key NAME.")
        left_out = [name for name in filters if "_target_" not in filters[name] and self.file("filters", name)]
        return [name for name in filters if name not in left_out or "_target_" not in self.written("filters", name)]

    def filter_in(self, composition: Composition, name: str) -> Values:
        """Give a filter's unresolved settings: those of its file, overlaid with those that the experiment sets."""
        stated = composition.values.get("filters", {}).get(name, {})
        if "_target_" in stated:
            return stated
        return OmegaConf.to_container(OmegaConf.merge(self.written("filters", name), stated))  # type: ignore[return-value]

    def resolve(self, values: Values | DictConfig, key: str | None = None) -> Values:
        """Give all the settings but Hydra's, or those below `key`, as plain values with every `${...}` resolved."""
        with self.explained():
            config = values if isinstance(values, DictConfig) else OmegaConf.create(values)
            node = config if key is None else OmegaConf.select(config, key)
            return {str(name): _plain(node[name]) for name in node if key or name != "hydra"}

    def unknown(self, group: str, name: str) -> LagtorchError:
        """Make the error for a name that a group does not have."""
        if group.startswith("hydra/") and name in _EXTRAS:
            return LagtorchError(f"{group}={name} is an extra: pip install 'lagtorch[{_EXTRAS[name]}]'.")
        return unknown_name(_NOUNS.get(group, group or "file"), name, self.names(group))

    def unselected(self, key: str) -> LagtorchError:
        """Make the error for `filters.NAME.OPTION` where NAME is not among the job's filters."""
        name = key.split(".")[1]
        if name not in self.names("filters"):
            return self.unknown("filters", name)
        return LagtorchError(
            f"{key} is an option of {name}, which a job does not run. Name it in one list, as in "
            f'"filters=[{name},...]"; a sweep over the option then computes the other filters only once.'
        )

    @contextmanager
    def explained(self, overrides: Sequence[str] = ()) -> Iterator[None]:
        """Turn the errors of Hydra, OmegaConf and YAML into a line or two."""
        try:
            yield
        except LagtorchError:
            raise
        except MissingConfigException as error:
            group, _, name = (error.missing_cfg_file or "").rpartition("/")
            raise self.unknown(group, name) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
            if isinstance(error, OSError) and error.errno in NO_ROOM:
                raise
            refused = re.match(r"Could not override '([^']+)'", str(error))
            if refused and refused[1] in map(key_of, overrides):
                raise self._unknown_key(refused[1], overrides) from None
            raise LagtorchError(_summary(error)) from None

    def written(self, group: str, name: str) -> Values:
        """Give the settings in the file of one flow or filter, with `${...}` not yet resolved."""
        file = self.file(group, name) if isinstance(name, str) else None
        if file is None:
            raise self.unknown(group, str(name))
        with self.explained():
            values: Any = OmegaConf.to_container(OmegaConf.load(file))
        # Composing takes a hundred times as long as loading, and only a file that refers to others needs it.
        if "defaults" in values or b"@package" in file.read_bytes():
            composition = self.choose(flow=name) if group == "flow" else self.choose(filters=[name])
            values = composition.values.get(group, {})
        if group == "flow":
            return values
        if not isinstance(values, dict) or not isinstance(values.get(name), dict):
            raise LagtorchError(f"{file} must have the one top key `{name}`.")
        return values[name]

    def _check_choice(self, override: str) -> None:
        group = key_of(override)
        parsed = parse(override)
        if group not in _NOUNS or parsed.is_sweep_override() or parsed.is_delete():
            return
        value = parsed.value()
        for name in value if isinstance(value, list) and group == "filters" else [value]:
            if not isinstance(name, str) or not ("/" in name or name in self.names(group)):
                raise self.unknown(group, str(name))

    def _unknown_key(self, key: str, overrides: Sequence[str]) -> LagtorchError:
        config = self.compose([entry for entry in overrides if key_of(entry) in _NOUNS], RunMode.MULTIRUN)
        parent, _, leaf = key.rpartition(".")
        parts = key.split(".")
        if parts[0] == "filters" and len(parts) > 1 and parts[1] not in config.get("filters", {}):
            return self.unselected(key)
        node = OmegaConf.select(config, parent) if parent else config
        known = [str(name) for name in node if name not in ("_target_", "hydra")] if OmegaConf.is_dict(node) else []
        if not parent:
            return unknown_name("setting", key, list(dict.fromkeys([*known, "experiment", "flow", "filters"])))
        if parts[0] in self.names("filters"):
            hint = f"Did you mean filters.{key}?"
        elif close := difflib.get_close_matches(leaf, known, n=1):
            hint = f"Did you mean {parent}.{close[0]}?"
        elif OmegaConf.is_dict(node):
            hint = f"{parent} has {', '.join(known) or 'none'}. To add one, write +{key}=..."
        else:
            hint = "See them all with --help."
        return LagtorchError(f"There is no setting {key}. {hint}")


def resolve_each(values: Values, keys: Sequence[str], below: Sequence[str] = ()) -> Values:
    """Resolve some keys of the settings. One with a value only inside a job, like `${hydra:job.num}`, is None."""
    config = OmegaConf.create(values)
    for part in below:
        config = config[part]
    resolved: Values = dict.fromkeys(keys)
    for key in keys:
        with suppress(OmegaConfBaseException):
            resolved[key] = _plain(config.get(key))
    return resolved


def _plain(node: object) -> object:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node


def _summary(error: BaseException) -> str:
    if isinstance(error, yaml.MarkedYAMLError) and (mark := error.problem_mark):
        return f"{mark.name}, line {mark.line + 1}: this is not valid YAML ({error.problem})."
    if isinstance(error, UnicodeError):
        return f"A YAML file is not UTF-8 text ({error}). Save it as UTF-8."
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {lines[0]}" if error.full_key else lines[0]
    cause = [_summary(error.__cause__)] if isinstance(error.__cause__, OmegaConfBaseException) else []
    return "\n".join([*lines[:2], *cause][:2]) or type(error).__name__
