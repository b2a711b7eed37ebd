"""`lagtorch +experiment=...`: check every job, compute what is not stored, and show the tables."""

import logging
import math
import shlex
import shutil
import statistics
import sys
from collections.abc import Sequence
from functools import partial
from itertools import compress

from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode

from lagtorch.cli import worker
from lagtorch.cli.hydra.flags import read_arguments, show_information
from lagtorch.cli.hydra.launch import Launcher
from lagtorch.cli.hydra.requests import Request, compose_command, read_request
from lagtorch.cli.hydra.sweep import sweep
from lagtorch.cli.hydra.task import check
from lagtorch.cli.imports import importing
from lagtorch.cli.single import exit_code
from lagtorch.cli.status import FAILED, INTERRUPTED, OK
from lagtorch.config.composer import Composer
from lagtorch.config.overrides import key_of
from lagtorch.config.private import Callbacks
from lagtorch.errors import LagtorchError, describe
from lagtorch.experiments.progress import Display
from lagtorch.experiments.stored.outdated import edited_meanwhile, retire_outdated
from lagtorch.experiments.stored.plan import Job, announce, by_store, plan
from lagtorch.experiments.stored.user_code import Command
from lagtorch.results.atomic import remove_abandoned
from lagtorch.results.rows import FIRST_TUNING_SEED
from lagtorch.results.store import Store

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> int:
    """Run a benchmark with these flags and overrides, and return the exit code."""
    return exit_code(partial(_run, argv))


def _run(argv: Sequence[str], display: Display) -> int:
    arguments = read_arguments(argv)
    composer = Composer(arguments.config_dir)
    if show_information(arguments, composer):
        return OK
    command = Command(shlex.join(["lagtorch", *argv]), composer.folders)
    with command.running():
        return _Benchmark(composer, command, arguments.overrides, arguments.multirun, display).run()


class _Benchmark:
    """One command line at work. A sweeper hands it jobs in batches, and a single run is one batch of one."""

    def __init__(
        self, composer: Composer, command: Command, overrides: list[str], multirun: bool, display: Display
    ) -> None:
        self._composer = composer
        self._command = command
        self._overrides = overrides
        self._display = display
        self._config = compose_command(composer, overrides, multirun)
        self._context = HydraContext(composer.loader, Callbacks(self._config))
        self._launcher = Launcher(self._config, self._context)
        self._is_search = self._config.hydra.runtime.choices["hydra/sweeper"] != "basic"
        self._begun: list[tuple[Request, Job]] = []
        self._failures: list[str] = []

    def run(self) -> int:
        try:
            self._run_all()
        except KeyboardInterrupt:
            if not self._begun:
                raise
            self._show_tables()
            log.warning("Stopped. %s", self._how_to_resume())
            return INTERRUPTED
        except Exception as error:  # the cluster ended a job, or a sweeper's later batch cannot run
            if isinstance(error, OSError) or not self._begun:
                raise
            self._failures += [f"Error: the run stopped. {describe(error)}", self._how_to_resume()]
        finally:
            worker.stop()
        self._show_tables()
        self._finish()
        return FAILED if self._failures else OK

    def _run_all(self) -> None:
        if self._config.hydra.mode == RunMode.RUN:
            self._run_batch([self._overrides], 0)
            return
        Store(str(self._config.results_dir)).require_writable()
        try:
            sweep(self._config, self._context, self._overrides, self._run_batch)
        except (HydraException, ValueError) as error:
            if self._begun or isinstance(error, LagtorchError):
                raise
            raise LagtorchError(f"The sweeper refuses: {str(error).splitlines()[0]}") from None

    def _run_batch(self, batch: Sequence[Sequence[str]], first_number: int) -> list[float]:
        """Check all jobs of a batch, run those with work to do, and return each job's score."""
        numbered = enumerate(batch, first_number)
        requests = [read_request(self._composer, self._config, overrides, number) for number, overrides in numbered]
        if not requests:
            raise LagtorchError("The sweep has no job: one of its ranges or patterns is empty.")
        jobs = plan([request.experiment for request in requests], self._composer, self._command)
        work = [job.missing() for job in jobs]
        with self._display.progress("checking the settings"):
            self._check(jobs, batch, self._launcher.workers(list(compress(jobs, work))))
        if retire_outdated(jobs, self._composer):
            work = [job.missing() for job in jobs]
        pending = [(job, request.overrides) for job, request, own in zip(jobs, requests, work, strict=True) if own]
        if self._is_search and min(job.experiment.seed for job in jobs) < FIRST_TUNING_SEED:
            log.warning("This search uses test seeds, and so flatters its result. Add seed=%d.", FIRST_TUNING_SEED)

        self._begun += zip(requests, jobs, strict=True)
        announce(jobs, work)
        if pending:
            self._failures += filter(None, self._launcher.run(pending, self._display))
        return [_score(request, job) for request, job in zip(requests, jobs, strict=True)]

    def _check(self, jobs: list[Job], batch: Sequence[Sequence[str]], workers: int) -> None:
        for job, title in zip(jobs, _titles(batch), strict=True):
            try:
                worker.call(partial(check, job, workers, self._launcher.is_local), self._display, job.has_plugins)
            except worker.Crash:
                pass  # the run itself will crash too, and then the filter gets its failed rows
            except LagtorchError as error:
                raise LagtorchError(f"{title}: {error}" if title else str(error)) from None
        if workers > 1 or not self._launcher.is_local:
            worker.stop()

    def _show_tables(self) -> None:
        show_tables([job for _, job in self._begun], self._display)

    def _finish(self) -> None:
        wishes = {job.store.results_dir: request.pictures for request, job in self._begun if request.pictures.figures}
        for folder, pictures in wishes.items():
            with self._display.progress("figures"):
                report = pictures.draw(Store(folder))
            self._display.line(f"Report:      {report}")
        if self._is_search:
            titles = _titles([request.overrides[:-1] for request, _ in self._begun])
            score, title = min(zip([_score(*begun) for begun in self._begun], titles, strict=True))
            self._display.line(f"Lowest rmse: {score:.4g}, with {title}" if score < math.inf else "No trial finished.")
        if edited := edited_meanwhile([job for _, job in self._begun]):
            log.warning("The code of %s changed during this run. Run it again for current scores.", ", ".join(edited))
        for failure in self._failures:
            log.error(failure)

    def _how_to_resume(self) -> str:
        queued = " Any jobs still in Slurm's queue go on." if self._launcher.is_slurm else ""
        return f"What had finished is stored, and the same command computes the rest.{queued}"


def show_tables(begun: Sequence[Job], display: Display) -> None:
    """Print the rows that the jobs belong among, whichever command computed them, and write the CSV files."""
    with importing():
        from lagtorch.results.display import render
        from lagtorch.results.leaderboards import write_leaderboards

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    for jobs in by_store(begun):
        store = jobs[0].store
        tables = {job.table for job in jobs}
        if records := [record for record in store.records() if record.row[:3] in tables]:
            display.line(f"\n{render(records, width=width).rstrip()}\n")
        for experiment, (summary, seeds) in write_leaderboards(store).items():
            if any(job.experiment.name == experiment for job in jobs):
                display.line(f"Leaderboard: {summary}\nEach seed:   {seeds}")
        remove_abandoned(store.results_dir)


def _titles(batch: Sequence[Sequence[str]]) -> list[str]:
    """Name each job by the overrides that set it apart."""
    common = set.intersection(*map(set, batch))
    return [" ".join(entry.removeprefix("+experiment=") for entry in job if entry not in common) for job in batch]


def _score(request: Request, job: Job) -> float:
    """Give what a sweeper minimises: the mean rmse of the filters whose options the job sets, or else of all.

    It is infinite if any of their seeds did not finish, so that a search moves away from there and goes on.
    """
    keys = [key_of(override) for override in request.overrides]
    tuned = [name for name in job.rows if any(key.startswith(f"filters.{name}.") for key in keys)]
    results = [record for name in tuned or job.rows for record in job.results(name)]
    return statistics.fmean(
        record.scores["rmse"] if record and record.status == "ok" else math.inf for record in results
    )
