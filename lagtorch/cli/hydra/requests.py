"""From the overrides of a command line to the experiments that they ask for."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from lagtorch.cli.pictures import Pictures
from lagtorch.config.composer import Composer, Values
from lagtorch.config.overrides import key_of, parse, quote
from lagtorch.errors import LagtorchError
from lagtorch.experiments.experiment import Entry, Experiment

log = logging.getLogger(__name__)


class Request(NamedTuple):
    """One job as the command line asks for it. With these `overrides` a launcher gives it its own log folder."""

    overrides: list[str]
    experiment: Experiment
    pictures: Pictures


def compose_command(composer: Composer, overrides: Sequence[str], multirun: bool) -> DictConfig:
    """Compose the command's own configuration. Its `hydra.mode` tells a sweep from a single run."""
    swept = [override for override in overrides if parse(override).is_sweep_override()]
    # A value such as flow.beta has no place to go until a swept experiment is chosen.
    outline = [entry for entry in overrides if not (swept and key_of(entry).startswith(("flow.", "filters.")))]
    config = composer.compose(outline, RunMode.MULTIRUN)
    hydra = config.hydra
    # Hydra would ignore a launcher without -m, and a job meant for Slurm would run on the login node.
    has_plugin = any(hydra.runtime.choices[f"hydra/{kind}"] != "basic" for kind in ("launcher", "sweeper"))
    if multirun or has_plugin or hydra.mode == RunMode.MULTIRUN:
        hydra.mode = RunMode.MULTIRUN
        # The sweep's own log goes where its first job's does, if results_dir depends on the job.
        with composer.explained(), _as_running(config, RunMode.MULTIRUN, 0):
            config.results_dir = config.results_dir
        return config
    if swept:
        key, _, values = swept[0].partition("=")
        as_list = f", or write '{key}=[{values}]' for a list" if key in ("filters", "figure_formats") else ""
        raise LagtorchError(f"{swept[0]} is a sweep. Add -m to run a job for each value{as_list}.")
    if hydra.sweeper.params:
        log.warning("This is a single run. Add -m to sweep over hydra.sweeper.params.")
    hydra.mode = RunMode.RUN
    return config


def read_request(composer: Composer, command: DictConfig, overrides: Sequence[str], number: int) -> Request:
    """Compose one job of a command, and check its settings."""
    config = command
    if command.hydra.mode == RunMode.MULTIRUN:
        config = composer.compose([*command.hydra.overrides.hydra, *overrides])
        OmegaConf.copy_cache(command, config)  # so that ${now:...} is the same time
        _refuse_own_sweep(composer, command, config)
    choices = config.hydra.runtime.choices
    name = choices.get("experiment")
    if not isinstance(name, str):
        names = ", ".join(composer.names("experiment"))
        raise LagtorchError(f"Name an experiment, as in +experiment=regime2. Choose from: {names}.")
    for group in ("experiment", "flow"):
        composer.file(group, str(choices.get(group)))
    with composer.explained(), _as_running(config, command.hydra.mode, number) as subfolder:
        values = composer.resolve(config)
    if "experiment" in values:
        raise LagtorchError("An experiment's file must begin with the line: # @package _global_")
    flow = Entry(choices.get("flow") or "flow", values.pop("flow", {}))
    filters = _selected_filters(composer, values.pop("filters", {}), overrides)
    pictures = Pictures.take_from(values)
    experiment = Experiment.from_values(name, flow, filters, values)
    return Request([*overrides, f"hydra.sweep.subdir={quote(subfolder)}"], experiment, pictures)


@contextmanager
def _as_running(config: DictConfig, mode: RunMode, number: int) -> Iterator[str]:
    """Let `${hydra:...}` resolve as it would inside the job, and give the job's folder within a sweep's."""
    before = HydraConfig.instance().cfg
    config = config.copy()
    with open_dict(config.hydra):
        config.hydra.job.num = number
        config.hydra.job.id = number
    try:
        HydraConfig.instance().set_config(config)
        subfolder = str(config.hydra.sweep.subdir)
        folder = Path(config.hydra.run.dir) if mode == RunMode.RUN else Path(config.hydra.sweep.dir, subfolder)
        OmegaConf.set_readonly(config.hydra, False)
        config.hydra.runtime.output_dir = str(folder.absolute())
        HydraConfig.instance().set_config(config)
        yield subfolder
    finally:
        HydraConfig.instance().cfg = before


def _refuse_own_sweep(composer: Composer, command: DictConfig, job: DictConfig) -> None:
    """Hydra sets up the sweeper and the launcher before it chooses among experiments, and so ignores theirs."""
    name = job.hydra.runtime.choices.get("experiment")
    if name is None or name == command.hydra.runtime.choices.get("experiment"):
        return
    usual = composer.compose(list(command.hydra.overrides.hydra))
    for part, key in (("sweeper", "hydra.sweeper.params or sweeper"), ("launcher", "hydra.launcher")):
        if OmegaConf.to_container(job.hydra[part]) != OmegaConf.to_container(usual.hydra[part]):
            raise LagtorchError(
                f"The experiment {name} has its own {key}, which a sweep over experiments would ignore. "
                f"Run it alone: lagtorch -m +experiment={name}"
            )


def _selected_filters(composer: Composer, composed: Values, overrides: Sequence[str]) -> dict[str, Entry]:
    for override in overrides:
        if key_of(override) == "filters" and (chosen := parse(override).value()):
            for name in chosen if isinstance(chosen, list) else [chosen]:
                composer.written("filters", str(name))  # it refuses a file of the wrong form
    selected = composer.selected(composed)
    for key in map(key_of, overrides):
        if key.startswith("filters.") and key.count(".") > 1 and key.split(".")[1] not in selected:
            raise composer.unselected(key)
    return {name: Entry(name, composed[name]) for name in selected}
