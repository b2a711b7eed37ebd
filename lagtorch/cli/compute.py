"""One job: simulate the truth, run each filter on it, and store each result as soon as it exists."""

import hashlib
import json
import logging
import platform
import statistics
import time
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from numba.core import event

from lagtorch.cli.display import Display
from lagtorch.cli.failures import describe
from lagtorch.cli.jobs import Command, Job, plural
from lagtorch.cli.labels import DEFAULT
from lagtorch.cli.prepare import Prepared
from lagtorch.experiments.evaluate import Outcome, evaluate
from lagtorch.experiments.series import truth_series
from lagtorch.experiments.twin import Twin, simulate_twin
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import Record, Store, safe_name

log = logging.getLogger(__name__)


class Computation:
    """`prefix` begins each line, to tell the jobs of a sweep apart."""

    def __init__(self, job: Job, prepared: Prepared, command: Command, display: Display, prefix: str) -> None:
        self._job = job
        self._prepared = prepared
        self._command = command
        self._display = display
        self._prefix = prefix
        self._store = Store(job.settings.results_dir)
        self.failed: list[str] = []

    def run(self, work: dict[str, list[int]], workers: int) -> None:
        """Compute the seeds that `work` lists for each filter."""
        with event.install_listener("numba:compile", _CompileNotice(self._prefix)):
            for batch in self._prepared.batches(work, workers):
                self._run_batch(batch, work)

    def _run_batch(self, batch: list[int], work: dict[str, list[int]]) -> None:
        twin = self._simulate(batch)
        for name, seeds in work.items():
            if wanted := [seed for seed in batch if seed in seeds]:
                self._run_filter(name, twin if wanted == batch else twin.select(wanted))

    def _simulate(self, seeds: list[int]) -> Twin:
        start = time.perf_counter()
        with self._display.progress(f"{self._prefix}truth") as progress:
            twin = simulate_twin(self._prepared.problem, seeds, self._prepared.runtime, progress)
        if (first := self._job.settings.seed) in seeds:
            self._store.put_truth(twin.fingerprints[seeds.index(first)], truth_series(twin, first))
        log.info("%struth: %s in %.1f s", self._prefix, plural(len(seeds), "seed"), time.perf_counter() - start)
        return twin

    def _run_filter(self, name: str, twin: Twin) -> None:
        filter, start = self._prepared.filters[name], time.perf_counter()
        row = replace(self._job.rows[name], knows=filter.knows, causal=bool(getattr(filter, "causal", True)))
        try:
            with self._display.progress(self._prefix + name) as progress:
                outcomes = evaluate(filter, twin, self._prepared.runtime, progress)
        except (Exception, SystemExit) as error:
            if type(error).__module__.startswith("submitit"):  # its signal handler says that the time is up
                raise
            self._store_failure(row, twin, error)
            return
        models = [path for outcome in outcomes if (path := self._store_outcome(row, outcome))]
        log.info("%s%s: %s in %.1f s", self._prefix, name, _summary(outcomes), time.perf_counter() - start)
        if models:
            others = f" and {len(models) - 1} more" if len(models) > 1 else ""
            log.info("%s  model: %s%s", self._prefix, models[0], others)

    def _store_outcome(self, row: Record, outcome: Outcome) -> Path | None:
        """Returns where the learned model went, if there is one."""
        record = replace(
            row,
            seed=outcome.seed,
            status=outcome.status,
            truth=outcome.truth,
            scores=outcome.scores,
            seconds=float(outcome.seconds),
            provenance=self._provenance() | {"backend": outcome.backend},
        )
        path = None
        if outcome.model is not None:
            path = model_path(self._store.results_dir, record)
            write_atomically(path, json.dumps(outcome.model).encode())
        detail = outcome.detail if outcome.seed == self._job.settings.seed else {}
        self._store.put(record, {**outcome.series, **detail})
        return path

    def _store_failure(self, row: Record, twin: Twin, error: BaseException) -> None:
        message = describe(error)
        log.error("%s%s failed: %s", self._prefix, row.filter, message, exc_info=error)
        if row.filter not in self.failed:
            self.failed.append(row.filter)
        for seed, truth in zip(twin.seeds, twin.fingerprints, strict=True):
            self._store.put(replace(row, seed=seed, truth=truth, error=message, provenance=self._provenance()))

    def _provenance(self) -> dict[str, Any]:
        where = {"cwd": self._command.cwd, "folders": list(self._command.folders)}
        return {"versions": _versions(), "machine": platform.machine(), **self._prepared.runtime.describe(), **where}


class _CompileNotice(event.Listener):
    """Says why a first run's bars stand still."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._is_given = False

    def on_start(self, _: object) -> None:
        if not self._is_given:
            self._is_given = True
            log.info("%scompiling kernels; later runs load them from the cache", self._prefix)

    def on_end(self, _: object) -> None:
        pass


def model_path(results_dir: Path, record: Record) -> Path:
    parts = [safe_name(record.filter), f"L{record.tracers}"]
    if labels := " ".join(label for label in (record.setting, record.options) if label != DEFAULT):
        # A safe name may be cut short, or shared by two labels.
        parts += [safe_name(labels), hashlib.sha256(labels.encode()).hexdigest()[:4]]
    return results_dir / "models" / safe_name(record.experiment) / f"{'-'.join(parts)}-seed{record.seed}.json"


def _summary(outcomes: list[Outcome]) -> str:
    errors = [outcome.scores["rmse"] for outcome in outcomes if outcome.status == "ok"]
    parts = [f"rmse {statistics.fmean(errors):.3g} on {plural(len(errors), 'seed')}"] if errors else []
    if diverged := len(outcomes) - len(errors):
        parts.append(f"diverged on {plural(diverged, 'seed')}")
    return ", ".join(parts)


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("lagtorch", "torch", "numpy", "scipy", "numba"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # run from a checkout that was never installed
            versions[name] = "unknown"
    return versions
