"""What a launcher calls for each job, in this process, in another one, or on another machine."""

import logging
import os
from contextlib import ExitStack, chdir
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lagtorch.cli import worker
from lagtorch.cli.imports import importing
from lagtorch.cli.terminal.plain_warnings import plain_warnings
from lagtorch.cli.terminal.relay import to_file
from lagtorch.errors import LagtorchError, describe
from lagtorch.experiments.progress import Display, attached_display
from lagtorch.experiments.stored.plan import Job

_ENDED_EARLY = "a job ended early"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """Hydra's task function. The jobs were composed beforehand, so an edit of a YAML file meanwhile changes none.

    Attributes:
        jobs: In the order in which they are launched.
        workers: How many of them share a machine.
        relay_folder: Where a job in another process leaves its lines and progress.
        parent: The command's process, if it is on this machine. A job must not outlive it.
    """

    jobs: list[Job]
    workers: int
    relay_folder: Path
    parent: int | None

    def __call__(self, config: DictConfig) -> str | None:
        """Run the job that Hydra has numbered. It never raises, which would cost a sweep its other jobs.

        Returns:
            A line that says what went wrong and where the tracebacks are, or None if all went well.
        """
        hydra = HydraConfig.get()
        number = hydra.job.num if len(self.jobs) > 1 else 0
        job = self.jobs[number]
        with ExitStack() as stack:
            stack.enter_context(chdir(job.command.cwd))
            display = attached_display() or stack.enter_context(to_file(self.relay_folder, number).attached())
            if self.parent not in (None, os.getpid()):
                worker.follow(self.parent)
            stack.callback(setattr, display, "prefix", "")
            display.prefix = f"[{number + 1}/{len(self.jobs)}] " if len(self.jobs) > 1 else ""
            log.info(job.describe())
            display.prefix = display.prefix or "  "
            faults = self._supervise(job, display)
        log_file = Path(hydra.runtime.output_dir, f"{hydra.job.name}.log")
        return f"Error: {', '.join(faults)}. See {log_file}" if faults else None

    def _supervise(self, job: Job, display: Display) -> list[str]:
        """Compute the job. A filter that ends its process gets failed rows, and the others go on in a new one."""
        updates_tables = len(self.jobs) > 1 or self.parent is None  # the command may be gone before this job ends
        compute = partial(_compute, job, self.workers, updates_tables)
        try:
            return worker.call(compute, display, in_worker=job.has_plugins or self.workers > 1)
        except worker.Crash as crash:
            name = crash.doing
            if name not in job.rows:
                log.error("The job ended early: %s.", crash)
                return [_ENDED_EARLY]
            log.error("%s failed: %s.", name, crash)
            for seed in job.missing().get(name, []):
                job.store.put(replace(job.rows[name], seed=seed, error=str(crash)))
        rest = replace(job, seeds=job.seeds | {name: []})
        later = self._supervise(rest, display) if rest.missing() or updates_tables else []
        return [f"{name} failed", *later]


@plain_warnings()
def check(job: Job, workers: int, is_local: bool, display: Display) -> None:
    """Build a job's flow and filters, and refuse the job if they cannot run."""
    experiment = job.as_found_here().experiment
    with importing():
        from lagtorch.experiments.run import Setup

    # A login node has neither the devices nor the memory of the nodes that will do the work.
    if not is_local and str(experiment.device).startswith("cuda"):
        experiment = replace(experiment, device="cpu")
    setup = Setup(experiment, display, workers)
    setup.check()
    if is_local and (work := job.missing()):
        setup.batches(work)


@plain_warnings()
def _compute(job: Job, workers: int, updates_tables: bool, display: Display) -> list[str]:
    """Compute and store what the job lacks, and list what went wrong."""
    faults = []
    try:
        job.store.require_writable()
        # The fingerprints come before the imports, so that an edit made meanwhile is never credited with these results.
        job = job.as_found_here()
        with importing():
            from lagtorch.experiments.run import Setup
            from lagtorch.experiments.stored.record import run_and_record
            from lagtorch.results.leaderboards import write_leaderboards

        if work := job.missing():  # otherwise another sweep was quicker
            filters = {name: job.experiment.filters[name] for name in work}  # one that has crashed is not built again
            setup = Setup(replace(job.experiment, filters=filters), display, workers)
            run_and_record(job, work, setup)
            faults = [f"{name} failed" for name in setup.errors]
        if updates_tables:
            write_leaderboards(job.store)
    except Exception as error:
        log.error(describe(error), exc_info=not isinstance(error, LagtorchError))
        faults.append(_ENDED_EARLY)
    return faults
