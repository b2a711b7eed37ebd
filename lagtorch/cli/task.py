"""What a launcher calls for each job, in this process, another one, or on another machine."""

import logging
import os
import signal
import threading
import time
from contextlib import ExitStack, chdir
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from lagtorch.cli.display import Display, attached_display
from lagtorch.cli.failures import describe, describe_write_error, require_writable
from lagtorch.cli.finish import write_tables
from lagtorch.cli.imports import importing
from lagtorch.cli.jobs import Command, Job, refreshed
from lagtorch.cli.relay import Relay
from lagtorch.errors import LagtorchError
from lagtorch.results.store import Store

log = logging.getLogger(__name__)


@dataclass
class Report:
    """A job never raises, which would cost a sweep its other jobs. It returns this."""

    log_file: str
    failed: list[str] = field(default_factory=list)  # filters that raised
    error: str | None = None  # why the job ended early


@dataclass(frozen=True)
class Task:
    jobs: list[Job]
    command: Command
    workers: int  # how many jobs share a machine
    relay_folder: Path
    parent: int | None  # the process that a local worker must not outlive

    def __call__(self, config: DictConfig) -> Report:
        # The job was composed when the command started, so a YAML file that changes in a long sweep does not alter it.
        hydra = HydraConfig.get()
        number = hydra.job.num if len(self.jobs) > 1 else 0
        prefix = f"[{number + 1}/{len(self.jobs)}] " if len(self.jobs) > 1 else "  "
        report = Report(str(Path(hydra.runtime.output_dir, f"{hydra.job.name}.log")))
        with ExitStack() as stack:
            stack.enter_context(chdir(self.command.cwd))
            display = attached_display() or stack.enter_context(Relay(self.relay_folder, number).attached())
            if self.parent not in (None, os.getpid()):
                _follow_parent(self.parent)
            try:
                self._run(self.jobs[number], display, prefix, report)
            except Exception as error:
                report.error = _describe(error, self.jobs[number].settings.results_dir)
                log.error("%s%s", prefix, report.error, exc_info=not isinstance(error, LagtorchError))
        return report

    def _run(self, job: Job, display: Display, prefix: str, report: Report) -> None:
        log.info("%s%s", prefix.lstrip(), job.describe())
        require_writable(job.settings.results_dir)
        job = replace(job, rows={name: refreshed(row, self.command) for name, row in job.rows.items()})
        store = Store(job.settings.results_dir)
        if not (work := missing(job, store)):  # another sweep was quicker
            return
        # After the fingerprints, so that an edit made meanwhile is never credited with these results.
        with importing():
            from lagtorch.cli.compute import Computation
            from lagtorch.cli.prepare import prepare

        prepared = prepare(job, threads_for(job.settings.threads, self.workers))
        computation = Computation(job, prepared, self.command, display, prefix)
        report.failed = computation.failed
        computation.run(work, self.workers)
        if len(self.jobs) > 1 or self.parent is None:  # the command may be gone before its last job ends
            write_tables(store)


def _describe(error: Exception, results_dir: str) -> str:
    if isinstance(error, OSError) and str(error.filename).startswith(str(Path(results_dir))):
        return describe_write_error(error, results_dir)
    return describe(error)


def missing(job: Job, store: Store) -> dict[str, list[int]]:
    """The seeds that each filter of `job` still needs."""
    work: dict[str, list[int]] = {}
    for name, row in job.rows.items():
        stored = {seed: None if job.settings.rerun else store.find(replace(row, seed=seed)) for seed in job.seeds[name]}
        if seeds := [seed for seed, record in stored.items() if record is None]:
            work[name] = seeds
        # The truth's series are written along with a result of the first seed.
        first = stored.get(job.settings.seed)
        is_covered = any(job.settings.seed in seeds for seeds in work.values())
        if first and not is_covered and store.has_truth(first) and store.truth_arrays(first) is None:
            work[name] = [first.seed, *seeds]
    return work


def cores() -> int:
    """Those that this process may use, within its affinity, its container's quota and its Slurm allocation."""
    from joblib import cpu_count

    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return min(cpu_count(), int(allotted)) if allotted.isdigit() else cpu_count()


def threads_for(threads: int | str, workers: int) -> int:
    return max(1, cores() // workers) if threads == "auto" else int(threads)


@cache
def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the command, which ends its workers, and do not compute on after it was killed."""
    import psutil

    def watch() -> None:
        while any(process.pid == parent for process in psutil.Process().parents()):
            time.sleep(1.0)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
