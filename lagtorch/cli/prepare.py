"""Builds a job's flow and filters and checks that they can run. This is where torch is first imported."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lagtorch import catalog
from lagtorch.cli.failures import describe
from lagtorch.cli.jobs import Job
from lagtorch.errors import LagtorchError
from lagtorch.experiments.preflight import check_filter, plan_batches
from lagtorch.experiments.problem import Problem
from lagtorch.runtime import Runtime


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    filters: dict[str, Any]
    runtime: Runtime

    def batches(self, work: dict[str, list[int]], workers: int) -> list[list[int]]:
        """The seeds of `work`, split so that `workers` such jobs fit in memory."""
        seeds = sorted(set().union(*work.values()))
        return plan_batches(self.problem, [self.filters[name] for name in work], seeds, self.runtime, jobs=workers)


def prepare(job: Job, threads: int | str, device: str | None = None) -> Prepared:
    settings = job.settings
    runtime = Runtime(device or settings.device, settings.dtype, settings.backend, threads)
    with _blamed_on(job.flow_name):
        flow = catalog.build_flow(job.flow_name, settings.flow)
        problem = Problem(flow, settings.tracers, settings.duration, settings.dt, settings.tracer_noise)
    filters = {}
    for name, options in settings.filters.items():
        with _blamed_on(name):
            filters[name] = catalog.build(name, options)
    return Prepared(problem, filters, runtime)


def check(prepared: Prepared) -> None:
    for name, filter in prepared.filters.items():
        with _blamed_on(name):
            check_filter(name, filter, prepared.problem, prepared.runtime)


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    """A user's module or constructor may raise anything."""
    try:
        yield
    except LagtorchError:
        raise
    except (Exception, SystemExit) as error:
        raise LagtorchError(f"{name} cannot be set up: {describe(error)}") from error
