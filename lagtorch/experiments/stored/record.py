"""Runs a job and stores each result as soon as it exists, with what it was made from."""

import json
import logging
import platform
from dataclasses import replace
from functools import cache
from pathlib import Path

from lagtorch.config.composer import Values
from lagtorch.experiments.estimate_files import estimate_bytes
from lagtorch.experiments.experiment import Work
from lagtorch.experiments.judge import Outcome
from lagtorch.experiments.run import Setup
from lagtorch.experiments.series import truth_series
from lagtorch.experiments.stored.files import digest_of
from lagtorch.experiments.stored.plan import Job, file_stem, has_plugins, targets
from lagtorch.experiments.truth_cache import TruthCache
from lagtorch.experiments.twin import Twin
from lagtorch.machine import package_version
from lagtorch.results.atomic import write_atomically
from lagtorch.results.store import Record, safe_name
from lagtorch.versions import raised_versions

log = logging.getLogger(__name__)


def run_and_record(job: Job, work: Work, setup: Setup) -> None:
    """Run the filters of `setup` on the seeds that `work` lists for them, and store each result of the job."""
    user_code = job.command.user_code
    modules = {name: user_code.modules(targets(job.rows[name].settings)) for name in work}
    suspects = {name: user_code.reads.suspects(job.rows[name].settings, modules[name]) for name in work}
    runtime = {"dtype": job.experiment.dtype, "threads": setup.runtime.threads}
    needs_truth = True

    def keep(name: str, twin: Twin, outcomes: list[Outcome]) -> None:
        nonlocal needs_truth
        if needs_truth and twin.seeds[0] == job.experiment.seed:
            job.store.put_truth(twin.fingerprints[0], truth_series(twin))
            needs_truth = False
        row = replace(
            job.rows[name],
            knows=setup.filters[name].knows,
            causal=bool(setup.filters[name].causal),
            trained_on=setup.trained_on(name),
            provenance=software() | job.command.place | runtime,
            reads=user_code.reads.of(modules[name], suspects[name]),
        )
        store_outcomes(job, row, outcomes, _save_estimates(job, name, twin, outcomes))

    setup.run(work, keep, truth_cache(job))


def _save_estimates(job: Job, name: str, twin: Twin, outcomes: list[Outcome]) -> dict[int, Values]:
    """Write the estimates if that was asked for, and give the digest of each seed's file for its provenance."""
    saved = {}
    for outcome in outcomes if job.experiment.save_estimates else ():
        path = job.estimate_path(name, outcome.seed)
        if outcome.fields:
            write_atomically(path, estimate_bytes(twin.select([outcome.seed]), outcome.fields), or_beside=False)
            saved[outcome.seed] = {"estimate": digest_of(path.absolute())}
        else:  # an older file must not pass for this result
            path.unlink(missing_ok=True)
    if saved:
        log.info("  estimates: %s", path.parent)
    return saved


def store_outcomes(job: Job, row: Record, outcomes: list[Outcome], notes: dict[int, Values] | None = None) -> None:
    """Store a row's outcomes, and any models that were learned. `notes` are added to each seed's provenance."""
    store = job.store
    models = []
    for outcome in outcomes:
        place = {"backend": outcome.backend, "device": outcome.device}
        record = replace(
            row,
            seed=int(outcome.seed),
            status=outcome.status,
            truth=outcome.truth,
            scores=outcome.scores,
            seconds=float(outcome.seconds),
            model_runs=outcome.model_runs,
            error=outcome.error,
            looks_ahead=outcome.looks_ahead,
            provenance=row.provenance | place | (notes or {}).get(outcome.seed, {}),
        )
        if outcome.model is not None:
            models.append(_model_path(store.results_dir, record))
            write_atomically(models[-1], json.dumps(outcome.model).encode())
        detail = outcome.detail if outcome.seed == job.experiment.seed else {}
        store.put(record, {**outcome.series, **detail})
    if models:
        log.info("  model: %s%s", models[0], f" and {len(models) - 1} more" if len(models) > 1 else "")


def _model_path(results_dir: Path, record: Record) -> Path:
    return results_dir / "models" / safe_name(record.experiment) / f"{file_stem(record)}-seed{record.seed}.json"


def truth_cache(job: Job) -> TruthCache | None:
    """Let jobs share the truths of a built-in flow. A user's flow may depend on files that it has not read yet."""
    settings = next(iter(job.rows.values())).settings
    flow = {"flow": settings["flow"]}
    if has_plugins(flow):
        return None
    files = {key: digest for key, digest in settings["files"].items() if key.startswith(("flow", "release"))}
    identity = [flow, files, raised_versions(targets(flow))]
    return TruthCache(job.store.results_dir / "cache", json.dumps(identity, sort_keys=True))


@cache
def software() -> Values:
    """Give the versions of Python and of the libraries, and the kind of processor."""
    versions = {name: package_version(name) for name in ("lagtorch", "torch", "numpy", "scipy", "numba")}
    return {"versions": {"python": platform.python_version(), **versions}, "machine": platform.machine()}
