"""The loop of every experiment: build the flow and the filters, simulate each batch of seeds, and run each filter."""

import logging
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

from lagtorch import catalog
from lagtorch.config.composer import Values
from lagtorch.config.settings import ProblemSettings, RuntimeSettings
from lagtorch.config.targets import OBJECT, build
from lagtorch.devices import cpu_by_default
from lagtorch.errors import LagtorchError, describe
from lagtorch.experiments.evaluate import evaluate, failures, is_out_of_time
from lagtorch.experiments.experiment import Experiment, Work
from lagtorch.experiments.judge import Outcome
from lagtorch.experiments.preflight import check_filter, plan_batches
from lagtorch.experiments.problem import ASSUMABLE, Problem
from lagtorch.experiments.progress import Display, plural
from lagtorch.experiments.records.index import records_for, why_not_frozen
from lagtorch.experiments.records.packing import read_twin
from lagtorch.experiments.truth_cache import TruthCache
from lagtorch.experiments.twin import Twin, simulate_twin
from lagtorch.filters.plugins import as_filter, users_filter
from lagtorch.machine import threads_for
from lagtorch.runtime import Runtime

# Is given a filter's name, the twin that it ran on, and an outcome for each seed of that twin.
Keep = Callable[[str, Twin, list[Outcome]], None]

log = logging.getLogger(__name__)


class Setup:
    """The problem, the filters and the runtime that an experiment describes, ready to run.

    Args:
        experiment: What to build.
        display: Shows the progress.
        workers: How many such jobs share the machine's cores and memory.
        with_filters: False builds none of the filters, for work that needs only the truths.

    Attributes:
        errors: What each filter that has failed so far raised, by its name.
        records: Where the truths and the fixes are read from, or None if they are simulated.
    """

    @cpu_by_default()
    def __init__(self, experiment: Experiment, display: Display, workers: int = 1, with_filters: bool = True) -> None:
        self._experiment = experiment
        self._display = display
        self._workers = workers
        self.errors: dict[str, BaseException] = {}
        threads = threads_for(experiment.threads, workers)
        self.runtime = Runtime(**RuntimeSettings.values_in(experiment) | {"threads": threads})
        with _blamed_on(experiment.flow.name):
            self.problem = _build_problem(experiment)
        self.records = records_for(experiment)
        self.filters = {}
        for name, entry in experiment.filters.items() if with_filters else ():
            # If this process crashes, the label of the progress tells the command which filter is to blame.
            with display.progress(name), _blamed_on(name):
                self.filters[name] = as_filter(build(name, entry.settings), name)

    @cpu_by_default()
    def check(self) -> None:
        """Refuse damaged records, and a filter that cannot run on this problem."""
        self._check_records()
        for name, filter in self.filters.items():
            with _blamed_on(name):
                check_filter(name, filter, self.problem, self.runtime)

    def _check_records(self) -> None:
        """Refuse damaged records, and warn if a challenge's test seeds are simulated."""
        if self.records is not None:
            for seed in self._experiment.seed_list:
                self.records.read(seed)
        elif reason := why_not_frozen(self._experiment):
            log.warning(reason)

    def trained_on(self, name: str) -> str:
        """Give what a filter says that its weights were trained on, in one line. It is empty if it does not say."""
        return " ".join(str(getattr(users_filter(self.filters[name]), "trained_on", None) or "").split())

    @cpu_by_default()
    def twin(self, seeds: list[int], cache: TruthCache | None = None) -> Twin:
        """Read or simulate the truths and the tracks of some seeds."""
        start = time.perf_counter()
        counted = plural(len(seeds), "seed")
        if self.records is not None:
            source = "the frozen records" if self.records.is_frozen else self.records.folder
            log.info("truth: %s from %s", f"seed {seeds[0]}" if len(seeds) == 1 else counted, source)
            return read_twin(self.problem, self.records, seeds)
        with self._display.progress("truth") as progress:
            twin = simulate_twin(self.problem, seeds, self.runtime, progress, cache)
        log.info("truth: %s in %.1f s", counted, time.perf_counter() - start)
        return twin

    @cpu_by_default()
    def batches(self, work: Work) -> list[list[int]]:
        """Split the seeds into batches that fit in memory, or refuse if a single seed does not."""
        seeds = sorted(set().union(*work.values()))
        filters = {name: self.filters[name] for name in work}
        return plan_batches(self.problem, filters, seeds, self.runtime, jobs=self._workers)

    @cpu_by_default()
    def run(self, work: Work, keep: Keep, cache: TruthCache | None = None) -> None:
        """Run the filters. A seed on which one raises is `failed`, and stops no other seed or filter.

        Args:
            work: The seeds that each filter is to run on.
            keep: Is called as soon as a filter has finished a batch of seeds.
            cache: Where costly truths are shared with other jobs.
        """
        with event.install_listener("numba:compile", _CompileNotice()):
            for batch in self.batches(work):
                self._run_batch(batch, work, keep, cache)

    def _run_batch(self, batch: list[int], work: Work, keep: Keep, cache: TruthCache | None) -> None:
        whole = self.twin(batch, cache)
        for name, seeds in work.items():
            if wanted := [seed for seed in batch if seed in seeds]:
                twin = whole if wanted == batch else whole.select(wanted)
                keep(name, twin, self._run_filter(name, twin))

    def _run_filter(self, name: str, twin: Twin) -> list[Outcome]:
        start = time.perf_counter()
        raised: list[BaseException] = []

        def keep_first(error: BaseException) -> None:
            # Each exception holds on to the arrays of its run.
            if not raised:
                raised.append(error)

        try:
            with self._display.progress(name) as progress:
                saves = self._experiment.save_estimates
                outcomes = evaluate(self.filters[name], twin, self.runtime, progress, keep_first, saves)
        except (Exception, SystemExit) as error:
            if is_out_of_time(error):
                raise
            keep_first(error)
            outcomes = failures(twin, error)
        if raised:
            log.error("%s failed: %s", name, describe(raised[0]), exc_info=raised[0])
            self.errors[name] = raised[0]
        if ended := [outcome for outcome in outcomes if outcome.status != "failed"]:
            place = f"{ended[0].device}, {ended[0].backend}"
            log.info("%s: %s in %.1f s (%s)", name, _summary(ended), time.perf_counter() - start, place)
        return outcomes


def _build_problem(experiment: Experiment) -> Problem:
    name, settings = experiment.flow
    assumed: Values = {f"assumed_{key}": experiment.assumed.get(key) for key in ASSUMABLE}
    if options := {key: value for key, value in experiment.assumed.items() if key not in ASSUMABLE}:
        if OBJECT in settings:
            raise LagtorchError(f"assumed.{next(iter(options))} needs a flow that is named, or made by make_flow.")
        if others := options.keys() & (ProblemSettings.declared().keys() - {"tracers"}):
            raise LagtorchError(f"assumed takes the flow's options and {', '.join(ASSUMABLE)}, but not {min(others)}.")
        assumed["assumed_flow"] = catalog.build_flow("assumed", settings | options)
    flow = catalog.build_flow(name, settings)
    for key, value in flow.protocol._asdict().items():
        if key.startswith("fix_") and value and key not in settings:
            raise LagtorchError(f"The flow {name} has {key}={value} in its protocol. Add that to its file too.")
    return Problem(flow, **ProblemSettings.values_in(experiment), **assumed)


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    """Name the flow or filter in whatever a user's module or constructor raises."""
    try:
        yield
    except LagtorchError:
        raise
    except (Exception, SystemExit) as error:
        raise LagtorchError(f"{name} cannot be set up: {describe(error)}") from error


def _summary(outcomes: list[Outcome]) -> str:
    errors = [outcome.scores["rmse"] for outcome in outcomes if outcome.status == "ok"]
    parts = [f"rmse {statistics.fmean(errors):.3g} on {plural(len(errors), 'seed')}"] if errors else []
    if diverged := len(outcomes) - len(errors):
        parts.append(f"diverged on {plural(diverged, 'seed')}")
    return ", ".join(parts)


class _CompileNotice(event.Listener):
    """Says why the bars of a first run stand still."""

    _is_given = False

    def on_start(self, _: object) -> None:
        if not self._is_given:
            self._is_given = True
            log.info("compiling kernels; later runs load them from the cache")

    def on_end(self, _: object) -> None:
        pass
