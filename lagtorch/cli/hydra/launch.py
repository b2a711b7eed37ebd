"""Hands the jobs that have work to do to the user's launcher."""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.types import HydraContext, RunMode
from joblib.externals.loky.process_executor import TerminatedWorkerError
from omegaconf import DictConfig, OmegaConf

from lagtorch.cli.hydra.task import Task
from lagtorch.cli.terminal.interrupt import insistent_interrupts
from lagtorch.cli.terminal.relay import following
from lagtorch.config.composer import CONF_DIR, CONFIG_NAME
from lagtorch.config.overrides import key_of
from lagtorch.errors import LagtorchError, require_count
from lagtorch.experiments.progress import Display, plural
from lagtorch.experiments.stored.plan import Job
from lagtorch.machine import available_cores

# sbatch refuses these together.
_RIVALS = {"mem_gb": ("mem_per_cpu", "mem_per_gpu"), "cpus_per_task": ("cpus_per_gpu",)}
_RELAUNCHES = 2

log = logging.getLogger(__name__)


class Launcher:
    """Runs jobs as `hydra/launcher` says.

    Args:
        config: The command's own configuration: the job's for a single run, and the sweep's otherwise.
        context: Hydra's loader and callbacks.
    """

    def __init__(self, config: DictConfig, context: HydraContext) -> None:
        self._config = config
        self._context = context
        self._kind = config.hydra.launcher._target_.rpartition(".")[2]
        self.is_slurm = self._kind == "SlurmLauncher"
        # Whether jobs run on this machine, so that its devices and its memory are the ones to check.
        self.is_local = self._kind in ("BasicLauncher", "JoblibLauncher", "LocalLauncher")
        if self._kind == "JoblibLauncher":
            self._asked_workers = config.hydra.launcher.n_jobs
            require_count("hydra.launcher.n_jobs, with or without a minus sign,", abs(self._asked_workers))
        if self.is_slurm:
            self._ask_for_resources()

    def workers(self, jobs: Sequence[Job]) -> int:
        """Count how many of the jobs share one machine at a time."""
        if self._kind == "LocalLauncher":  # it starts them all at once
            return max(1, len(jobs))
        if self._kind != "JoblibLauncher":
            return 1
        count = self._asked_workers
        if count < 0:  # joblib's way to say all cores, or all but some
            threads = [job.experiment.threads for job in jobs]
            count = (available_cores() + 1 + count) // max((n for n in threads if isinstance(n, int)), default=1)
        return max(1, min(len(jobs), count))

    def run(self, launches: Sequence[tuple[Job, list[str]]], display: Display) -> list[str | None]:
        """Run jobs, each given with its overrides, and return what `Task` gives for each."""
        hydra = self._config.hydra
        workers = self.workers([job for job, _ in launches])
        if workers > 1:  # the longest first, so that no worker is left alone with one at the end
            launches = sorted(launches, key=lambda launch: -_length(launch[0]))
        folder = Path(hydra.run.dir if hydra.mode == RunMode.RUN else hydra.sweep.dir).absolute()
        parent = os.getpid() if self.is_local else None
        task = Task([job for job, _ in launches], workers, folder / "progress", parent)
        # With several workers, Ctrl-C kills them, and that must not be interrupted in its turn.
        with _restoring_log_handlers(), insistent_interrupts() if workers == 1 else nullcontext():
            if hydra.mode == RunMode.RUN:
                return [self._run_one(task)]
            with following(task.relay_folder, display):
                return self._launch(task, [overrides for _, overrides in launches])

    def _run_one(self, task: Task) -> str | None:
        callbacks = self._context.callbacks
        callbacks.on_run_start(config=self._config, config_name=CONFIG_NAME)
        returned = run_job(task, self._config, "hydra.run.dir", None, self._context)
        callbacks.on_run_end(config=self._config, config_name=CONFIG_NAME, job_return=returned)
        return returned.return_value

    def _launch(self, task: Task, overrides: list[list[str]], relaunches: int = _RELAUNCHES) -> list[str | None]:
        if self._kind == "JoblibLauncher":
            self._config.hydra.launcher.n_jobs = task.workers
            self._config.hydra.launcher.batch_size = "1"  # jobs are long, and a batch would leave workers idle
        if self.is_slurm:
            log.info("Submitting %s to Slurm.", plural(len(task.jobs), "job"))
        launcher = Plugins.instance().instantiate_launcher(self._context, task, self._config)
        try:
            return [job.return_value for job in launcher.launch(overrides, initial_job_idx=0)]
        except TerminatedWorkerError:  # joblib then stops all its workers
            if not relaunches:
                raise
            log.warning("A worker was killed. The jobs start again, and keep what they have stored.")
            return self._launch(task, overrides, relaunches - 1)

    def _ask_for_resources(self) -> None:
        """Fill in what the user left at the plug-in's own defaults, which are one core for an hour."""
        if shutil.which("sbatch") is None:
            raise LagtorchError("There is no sbatch here. Run on a login node, or use hydra/launcher=joblib.")
        launcher = self._config.hydra.launcher
        defaults = ConfigStore.instance().load("hydra/launcher/submitit_slurm.yaml").node
        typed = {key_of(entry) for entry in self._config.hydra.overrides.hydra}
        for key, value in dict(OmegaConf.load(CONF_DIR / "hydra" / "slurm_resources.yaml")).items():
            is_set = f"hydra.launcher.{key}" in typed or launcher[key] != defaults[key]
            if not is_set and not any(launcher[rival] for rival in _RIVALS.get(key, ())):
                launcher[key] = value


def _length(job: Job) -> float:
    return job.experiment.tracers * job.experiment.duration / job.experiment.dt


@contextmanager
def _restoring_log_handlers() -> Iterator[None]:
    """Hydra leaves the last job's log file on the root logger."""
    root = logging.getLogger()
    handlers = root.handlers[:]
    level = root.level
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(handlers):
            with suppress(OSError):
                handler.close()
        root.handlers[:] = handlers
        root.setLevel(level)
