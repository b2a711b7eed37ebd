"""Hands the jobs that have work to do to Hydra's launcher."""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from lagtorch.catalog import CONF_DIR
from lagtorch.cli.composer import CONFIG_NAME, Composer
from lagtorch.cli.display import Display
from lagtorch.cli.interrupt import insistent_interrupts
from lagtorch.cli.jobs import Command, Job, plural
from lagtorch.cli.overrides import key_of
from lagtorch.cli.relay import following
from lagtorch.cli.task import Report, Task, cores
from lagtorch.errors import LagtorchError, require_count

# sbatch refuses these together.
_RIVALS = {"mem_gb": ("mem_per_cpu", "mem_per_gpu"), "cpus_per_task": ("cpus_per_gpu",)}

log = logging.getLogger(__name__)


class Launcher:
    """`config` is the command's own: a job's for a single run, and the sweep's otherwise."""

    def __init__(self, composer: Composer, config: DictConfig, is_sweep: bool) -> None:
        self._composer = composer
        self._config = config
        self._is_sweep = is_sweep
        self._kind = config.hydra.launcher._target_.rpartition(".")[2]
        if self.is_slurm and shutil.which("sbatch") is None:
            raise LagtorchError(
                "There is no sbatch on this machine. Run on a login node, or use hydra/launcher=joblib."
            )
        if self._kind == "JoblibLauncher":
            require_count("hydra.launcher.n_jobs, with or without a minus sign,", abs(config.hydra.launcher.n_jobs))

    @property
    def is_slurm(self) -> bool:
        return self._kind == "SlurmLauncher"

    @property
    def is_local(self) -> bool:
        """Whether jobs run on this machine, so that its devices and memory are the ones to check."""
        return self._kind in ("BasicLauncher", "JoblibLauncher", "LocalLauncher")

    def workers(self, jobs: Sequence[Job]) -> int:
        """How many of `jobs` share one machine at a time."""
        if self._kind == "LocalLauncher":  # it starts them all at once
            return max(1, len(jobs))
        if self._kind != "JoblibLauncher":
            return 1
        asked = self._config.hydra.launcher.n_jobs
        threads = max((job.settings.threads for job in jobs if isinstance(job.settings.threads, int)), default=1)
        return max(1, min(len(jobs), asked if asked > 0 else (cores() + 1 + asked) // threads))

    def run(self, jobs: Sequence[Job], command: Command, display: Display) -> list[Report]:
        hydra, workers = self._config.hydra, self.workers(jobs)
        if workers > 1:  # the longest first, so that no worker is left alone with one at the end
            jobs = sorted(jobs, key=lambda job: -job.settings.tracers * job.settings.duration / job.settings.dt)
        with self._composer.explained():
            folder = Path(hydra.sweep.dir if self._is_sweep else hydra.run.dir).absolute()
        task = Task(list(jobs), command, workers, folder / "progress", os.getpid() if self.is_local else None)
        context = HydraContext(self._composer.loader, Callbacks(self._config))
        # Workers of other processes are killed, and that must not be interrupted in its turn.
        with _restoring_log_handlers(), insistent_interrupts() if workers == 1 else nullcontext():
            if not self._is_sweep:
                return self._run_one(task, context)
            with following(task.relay_folder, display):
                OmegaConf.save(self._config, folder / "multirun.yaml")
                return self._sweep(task, context)

    def _run_one(self, task: Task, context: HydraContext) -> list[Report]:
        self._config.hydra.mode = RunMode.RUN
        context.callbacks.on_run_start(config=self._config, config_name=CONFIG_NAME)
        returned = run_job(task, self._config, "hydra.run.dir", None, context)
        context.callbacks.on_run_end(config=self._config, config_name=CONFIG_NAME, job_return=returned)
        return [returned.return_value]

    def _sweep(self, task: Task, context: HydraContext) -> list[Report]:
        self._config.hydra.mode = RunMode.MULTIRUN
        if self._kind == "JoblibLauncher":
            self._config.hydra.launcher.n_jobs = task.workers
            self._config.hydra.launcher.batch_size = "1"  # jobs are long, and a batch would leave workers idle
        if self.is_slurm:
            self._ask_for_resources()
            log.info("Submitting %s to Slurm.", plural(len(task.jobs), "job"))
        context.callbacks.on_multirun_start(config=self._config, config_name=CONFIG_NAME)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context, task_function=task, config=self._config
        )
        returned = launcher.launch([job.overrides for job in task.jobs], initial_job_idx=0)
        context.callbacks.on_multirun_end(config=self._config, config_name=CONFIG_NAME)
        return [job.return_value for job in returned]

    def _ask_for_resources(self) -> None:
        """Fill in what the user left at the plug-in's own defaults: one core for an hour."""
        launcher = self._config.hydra.launcher
        schema: Any = self._composer.loader.repository.load_config("hydra/launcher/submitit_slurm")
        typed = {key_of(entry) for entry in self._config.hydra.overrides.hydra}
        for key, value in yaml.safe_load((CONF_DIR / "hydra" / "slurm_resources.yaml").read_bytes()).items():
            is_set = f"hydra.launcher.{key}" in typed or launcher[key] != schema.config[key]
            if not is_set and not any(launcher[rival] for rival in _RIVALS.get(key, ())):
                launcher[key] = value


@contextmanager
def _restoring_log_handlers() -> Iterator[None]:
    """Hydra leaves the last job's log file on the root logger."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            with suppress(OSError):
                handler.close()
        root.handlers[:] = handlers
        root.setLevel(level)
