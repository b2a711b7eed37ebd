"""What a launcher calls for each job, in this process, in another one, or on another machine."""

import logging
import os
from contextlib import ExitStack, chdir
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lagtorch.cli import worker
from lagtorch.cli.imports import importing
from lagtorch.cli.terminal.plain_warnings import plain_warnings
from lagtorch.cli.terminal.relay import Relay
from lagtorch.errors import LagtorchError, describe
from lagtorch.experiments.plan import Job
from lagtorch.experiments.progress import Display, attached_display

log = logging.getLogger(__name__)


@dataclass
class Report:
    """How a job ended. A job never raises, which would cost a sweep its other jobs.

    Attributes:
        failed: The filters that raised or crashed.
        ended_early: Whether an error outside the filters stopped the job.
        log_file: Where the tracebacks are.
    """

    failed: set[str] = field(default_factory=set)
    ended_early: bool = False
    log_file: str = ""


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

    def __call__(self, config: DictConfig) -> Report:
        """Run the job that Hydra has numbered."""
        hydra = HydraConfig.get()
        number = hydra.job.num if len(self.jobs) > 1 else 0
        job = self.jobs[number]
        with ExitStack() as stack:
            stack.enter_context(chdir(job.command.cwd))
            display = attached_display() or stack.enter_context(Relay(self.relay_folder, number).attached())
            if self.parent not in (None, os.getpid()):
                worker.follow(self.parent)
            stack.callback(setattr, display, "prefix", "")
            display.prefix = f"[{number + 1}/{len(self.jobs)}] " if len(self.jobs) > 1 else ""
            log.info(job.describe())
            display.prefix = display.prefix or "  "
            report = self._supervise(job, display)
        report.log_file = str(Path(hydra.runtime.output_dir, f"{hydra.job.name}.log"))
        return report

    def _supervise(self, job: Job, display: Display) -> Report:
        """Compute the job. A filter that ends its process gets failed rows, and the others go on in a new one."""
        updates_tables = len(self.jobs) > 1 or self.parent is None  # the command may be gone before this job ends
        compute = partial(_compute, job, self.workers, updates_tables)
        try:
            return worker.call(compute, display, in_worker=job.has_plugins or self.workers > 1)
        except worker.Crash as crash:
            name = crash.doing
            if name not in job.rows:
                log.error("The job ended early: %s.", crash)
                return Report(ended_early=True)
            log.error("%s failed: %s.", name, crash)
            for seed in job.missing().get(name, []):
                job.store.put(replace(job.rows[name], seed=seed, error=str(crash)))
        rest = replace(job, seeds=job.seeds | {name: []})
        report = self._supervise(rest, display) if rest.missing() or updates_tables else Report()
        report.failed.add(name)
        return report


@plain_warnings()
def check(job: Job, workers: int, is_local: bool, display: Display) -> None:
    """Build a job's flow and filters, and refuse the job if they cannot run."""
    experiment = job.as_found_here().experiment
    with importing():
        from lagtorch.experiments.run import Setup

    # A login node has neither the devices nor the memory of the nodes that will do the work.
    if not is_local and experiment.device.startswith("cuda"):
        experiment = replace(experiment, device="cpu")
    setup = Setup(experiment, workers)
    setup.check()
    if is_local and (work := job.missing()):
        setup.batches(work)


@plain_warnings()
def _compute(job: Job, workers: int, updates_tables: bool, display: Display) -> Report:
    report = Report()
    try:
        job.store.require_writable()
        # The fingerprints come before the imports, so that an edit made meanwhile is never credited with these results.
        job = job.as_found_here()
        with importing():
            from lagtorch.experiments.record import run_and_record
            from lagtorch.experiments.run import Setup
            from lagtorch.results.leaderboards import write_leaderboards

        if work := job.missing():  # otherwise another sweep was quicker
            for attempt in run_and_record(job, work, Setup(job.experiment, workers), display):
                if attempt.error is not None:
                    report.failed.add(attempt.name)
        if updates_tables:
            write_leaderboards(job.store)
    except Exception as error:
        log.error(describe(error), exc_info=not isinstance(error, LagtorchError))
        report.ended_early = True
    return report
