"""Hydra's composition of conf/ and the user's folder, with its errors put in the user's terms."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lagtorch.catalog import CONF_DIR, unknown_name
from lagtorch.cli.overrides import key_of, parse
from lagtorch.errors import LagtorchError

CONFIG_NAME = "config"
_NOUNS = {"flow": "flow", "filters": "filter", "experiment": "experiment", "hydra/launcher": "launcher"}


class Composition(NamedTuple):
    config: DictConfig  # the command's own, which names the launcher
    jobs: list[tuple[list[str], DictConfig]]  # the overrides of each, and what they give
    is_sweep: bool


class Composer:
    def __init__(self, config_dir: str | None = None) -> None:
        version.setbase("1.3")
        search_path = create_config_search_path(str(CONF_DIR))
        self.folders: tuple[str, ...] = ()
        if config_dir is not None:
            folder = Path(config_dir).expanduser().resolve()
            if not folder.is_dir():
                raise LagtorchError(f"--config-dir: there is no folder {config_dir}.")
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
            self.folders = (str(folder),)
        self.loader = ConfigLoaderImpl(search_path)
        self.hydra = Hydra("lagtorch", self.loader)

    def names(self, group: str) -> list[str]:
        return self.loader.get_group_options(group)

    def file(self, group: str, name: str) -> Path | None:
        """The YAML file of a flow, filter or experiment."""
        candidates = dict.fromkeys(Path(folder, group, f"{name}.yaml") for folder in (str(CONF_DIR), *self.folders))
        files = [file for file in candidates if file.is_file()]
        if len(files) > 1:  # Hydra would take ours without a word
            raise LagtorchError(f"{files[1]} has the name of a built-in {_NOUNS[group]}. Give it another.")
        return files[0] if files else None

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        for override in overrides:
            self._check_choice(override)
        with self.explained(overrides):
            return self.loader.load_configuration(CONFIG_NAME, list(overrides), mode)

    def compose_command(self, overrides: Sequence[str], is_sweep: bool) -> Composition:
        if is_sweep:
            # A value such as flow.beta has no place to go until a swept experiment is chosen.
            outline = [entry for entry in overrides if not key_of(entry).startswith(("flow.", "filters."))]
            config = self.compose(outline, RunMode.MULTIRUN)
        else:
            _refuse_sweeps(overrides)
            config = self.compose(overrides)
            # Hydra would ignore a launcher without -m, and a Slurm job would run on the login node.
            if config.hydra.mode != RunMode.MULTIRUN and config.hydra.runtime.choices["hydra/launcher"] == "basic":
                return Composition(config, [(list(overrides), config)], is_sweep=False)
        jobs = [(entries, self.compose(entries)) for entries in self._expand(overrides, config)]
        return Composition(config, jobs, is_sweep=True)

    def _expand(self, overrides: Sequence[str], config: DictConfig) -> list[list[str]]:
        """The overrides of each job of a sweep. `config` is the sweep's own."""
        for override in overrides:  # for its message, if one cannot be read
            parse(override)
        if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            raise LagtorchError("Only Hydra's basic sweeper is supported: list the values, as in tracers=3,6,12.")
        stated = [f"{key}={values}" for key, values in (config.hydra.sweeper.params or {}).items()]
        with self.explained(overrides):
            parsed = OverridesParser.create(self.loader).parse_overrides([*stated, *overrides])
            jobs = BasicSweeper.split_arguments([entry for entry in parsed if not entry.is_hydra_override()], None)[0]
        if not jobs:
            raise LagtorchError("The sweep has no job: one of its ranges or patterns is empty.")
        return jobs

    @contextmanager
    def explained(self, overrides: Sequence[str] = ()) -> Iterator[None]:
        """Turn the errors of Hydra, OmegaConf and YAML into a line or two."""
        try:
            yield
        except LagtorchError:
            raise
        except MissingConfigException as error:
            group, _, name = (error.missing_cfg_file or "").rpartition("/")
            raise self._unknown(group, name) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
            refused = re.match(r"Could not override '([^']+)'", str(error))
            if refused and refused[1] in map(key_of, overrides):
                raise LagtorchError(self._unknown_key(refused[1], overrides)) from None
            raise LagtorchError(_summary(error)) from None

    def _check_choice(self, override: str) -> None:
        group, parsed = key_of(override), parse(override)
        if group not in _NOUNS or parsed.is_sweep_override() or parsed.is_delete():
            return
        value = parsed.value()
        for name in value if isinstance(value, list) and group == "filters" else [value]:
            if not isinstance(name, str) or not self.loader.repository.config_exists(f"{group}/{name}"):
                raise self._unknown(group, str(name))

    def _unknown(self, group: str, name: str) -> LagtorchError:
        if group == "hydra/launcher" and name.startswith("submitit") and "submitit_slurm" not in self.names(group):
            return LagtorchError(f"The {name} launcher is an extra: pip install 'lagtorch[slurm]'.")
        return unknown_name(_NOUNS.get(group, group or "file"), name, self.names(group))

    def _unknown_key(self, key: str, overrides: Sequence[str]) -> str:
        config = self.compose([entry for entry in overrides if key_of(entry) in _NOUNS], RunMode.MULTIRUN)
        parent, _, leaf = key.rpartition(".")
        parts = key.split(".")
        if parts[0] == "filters" and len(parts) > 1 and parts[1] not in config.get("filters", {}):
            return self.unselected(key)
        if parts[0] in self.names("filters") and parent:
            return f"There is no setting {key}. Did you mean filters.{key}?"
        node = OmegaConf.select(config, parent) if parent else config
        known = [str(name) for name in node if name not in ("_target_", "hydra")] if OmegaConf.is_dict(node) else []
        if not parent:
            return str(unknown_name("setting", key, list(dict.fromkeys([*known, "experiment", "flow", "filters"]))))
        if close := difflib.get_close_matches(leaf, known, n=1):
            return f"There is no setting {key}. Did you mean {parent}.{close[0]}?"
        if not OmegaConf.is_dict(node):
            return f"There is no setting {key}. See them all with --help."
        return f"There is no setting {key}: {parent} has {', '.join(known) or 'none'}. To add one, write +{key}=..."

    def unselected(self, key: str) -> str:
        name = key.split(".")[1]
        if name not in self.names("filters"):
            return str(self._unknown("filters", name))
        return (
            f"{key} is an option of {name}, which a job does not run. Name it in one list, as in "
            f"'filters=[{name},...]'; a sweep over the option then computes the other filters only once."
        )


def _refuse_sweeps(overrides: Sequence[str]) -> None:
    for override in overrides:
        if parse(override).is_sweep_override():
            key, _, values = override.partition("=")
            as_list = f", or write '{key}=[{values}]' for a list" if key in ("filters", "figure_formats") else ""
            raise LagtorchError(f"{override} is a sweep. Add -m to run a job for each value{as_list}.")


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


def plain(config: DictConfig) -> dict[str, Any]:
    """A job's settings as ordinary values, interpolations resolved."""
    nodes = {str(key): config[key] for key in config if key != "hydra"}
    return {
        key: OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node
        for key, node in nodes.items()
    }
