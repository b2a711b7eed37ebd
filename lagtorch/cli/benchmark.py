"""python -m lagtorch: compose and check every job, compute what is not stored, and show the tables."""

import argparse
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from lagtorch.cli import finish
from lagtorch.cli.arguments import parse_arguments, show_information
from lagtorch.cli.composer import Composer
from lagtorch.cli.display import Display, choose_display
from lagtorch.cli.failures import describe, describe_write_error, require_writable
from lagtorch.cli.imports import importing
from lagtorch.cli.interrupt import INTERRUPTED
from lagtorch.cli.jobs import Command, Job, make_job, plural, share_out, targets
from lagtorch.cli.labels import Labels
from lagtorch.cli.launch import Launcher
from lagtorch.cli.outdated import retire_outdated
from lagtorch.cli.task import Report, missing, threads_for
from lagtorch.errors import LagtorchError
from lagtorch.results.fingerprint import Sources
from lagtorch.results.store import Store

OK, FAILED, REFUSED = 0, 1, 2

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    with choose_display().attached() as display, ExitStack() as stack:
        try:
            arguments = parse_arguments(argv)
            composer = Composer(arguments.config_dir)
            if show_information(arguments, composer):
                return OK
            line = shlex.join(["python", "-m", "lagtorch", *argv])
            command = Command(line, datetime.now(UTC).isoformat(), os.fspath(Path.cwd()), composer.folders)
            stack.callback(command.user_code().uninstall)
            return _Run(arguments, composer, command, display).run()
        except LagtorchError as error:
            display.line(f"Error: {error}", is_warning=True)
            return REFUSED
        except KeyboardInterrupt:
            display.line("Stopped.", is_warning=True)
            return INTERRUPTED


class _Run:
    def __init__(self, arguments: argparse.Namespace, composer: Composer, command: Command, display: Display) -> None:
        self._composer = composer
        self._command = command
        self._display = display
        self._labels = Labels(composer)
        self._jobs, self._launcher = self._compose(arguments.overrides, arguments.multirun)
        share_out(self._jobs)
        self._failures: list[str] = []
        self._store = Store(self._jobs[0].settings.results_dir)

    def run(self) -> int:
        work = [missing(job, self._store) for job in self._jobs]
        pending = [job for job, seeds in zip(self._jobs, work, strict=True) if seeds]
        with self._display.waiting("checking the settings"):
            self._check(work, self._launcher.workers(pending))
        require_writable(str(self._store.results_dir))
        try:
            if retire_outdated(self._store, self._jobs, self._composer, self._labels):
                finish.write_tables(self._store)  # now, in case this command is killed
            self._announce(work)
            status = self._compute(pending)
            self._finish(status)
        except OSError as error:
            log.error(describe_write_error(error, str(self._store.results_dir)))
            return FAILED
        return status

    def _compose(self, overrides: list[str], is_sweep: bool) -> tuple[list[Job], Launcher]:
        composition = self._composer.compose_command(overrides, is_sweep)
        jobs = [make_job(*job, self._composer, self._labels, self._command) for job in composition.jobs]
        if len({job.settings.results_dir for job in jobs}) > 1:
            raise LagtorchError("The jobs of a sweep must share one results_dir.")
        if composition.is_sweep:  # for Hydra's logs
            composition.config.results_dir = jobs[0].settings.results_dir
        return jobs, Launcher(self._composer, composition.config, composition.is_sweep)

    def _check(self, work: list[dict[str, list[int]]], workers: int) -> None:
        with importing():
            from lagtorch.cli.prepare import check, prepare

        is_local = self._launcher.is_local
        for job, seeds in zip(self._jobs, work, strict=True):
            try:
                # A login node has neither the devices nor the memory of the nodes that will do the work.
                device = "cpu" if not is_local and job.settings.device.startswith("cuda") else None
                prepared = prepare(job, threads_for(job.settings.threads, workers), device)
                check(prepared)
                if seeds and is_local:
                    prepared.batches(seeds, workers)
            except LagtorchError as error:
                raise LagtorchError(f"{job.title}: {error}" if job.title else str(error)) from None

    def _announce(self, work: list[dict[str, list[int]]]) -> None:
        total = sum(len(seeds) for job in self._jobs for seeds in job.seeds.values())
        needed = sum(len(seeds) for filters in work for seeds in filters.values())
        hint = "" if needed else " Add rerun=true to compute again."
        log.info("%s: %d already stored, %d to compute.%s", plural(total, "result"), total - needed, needed, hint)

    def _compute(self, jobs: list[Job]) -> int:
        try:
            reports = self._launcher.run(jobs, self._command, self._display) if jobs else []
        except KeyboardInterrupt:
            return INTERRUPTED
        except (LagtorchError, OSError):
            raise
        except Exception as error:  # a worker was killed, or the cluster refused or ended a job
            self._failures = [f"Error: the launcher stopped. {describe(error)}", self._how_to_resume()]
            return FAILED
        self._failures = [_failure(report) for report in reports if report.failed or report.error]
        return FAILED if self._failures else OK

    def _finish(self, status: int) -> None:
        finish.show_tables(self._store, self._jobs, self._display)
        if status == INTERRUPTED:
            log.warning("Stopped. %s", self._how_to_resume())
            return
        if drawn := [job.settings for job in self._jobs if job.settings.figures]:
            finish.draw(self._store, drawn[0], self._display)
        self._warn_of_edits()
        for failure in self._failures:
            log.error(failure)

    def _how_to_resume(self) -> str:
        queued = " Any jobs still in Slurm's queue go on." if self._launcher.is_slurm else ""
        return f"What had finished is stored, and the same command computes the rest.{queued}"

    def _warn_of_edits(self) -> None:
        now = Sources(self._command.folders)
        rows = {(row.filter, row.code, *targets(row.settings)) for job in self._jobs for row in job.rows.values()}
        if edited := sorted({name for name, code, *names in rows if now.fingerprint(names) != code}):
            log.warning("The code of %s changed during this run. Run it again for current scores.", ", ".join(edited))


def _failure(report: Report) -> str:
    what = [f"{', '.join(report.failed)} failed"] if report.failed else []
    what += ["a job ended early"] if report.error else []
    return f"Error: {' and '.join(what)}. See {report.log_file}"
