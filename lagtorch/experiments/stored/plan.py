"""From experiments to jobs: label each row, and find the results that the store does not have yet."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lagtorch.catalog import without_protocol
from lagtorch.config.composer import Composer, Values
from lagtorch.config.settings import LABEL_KEYS
from lagtorch.config.targets import OBJECT, leaves
from lagtorch.errors import LagtorchError
from lagtorch.experiments.experiment import Experiment, Work
from lagtorch.experiments.progress import plural
from lagtorch.experiments.records.index import frozen_records, with_records_named
from lagtorch.experiments.stored.files import changed_files, digest_of, named_files
from lagtorch.experiments.stored.labels import options_label, setting_label
from lagtorch.experiments.stored.objects import plain
from lagtorch.experiments.stored.user_code import Command
from lagtorch.results.rows import DEFAULT
from lagtorch.results.store import Record, Store, safe_name

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """An experiment with its labels. It can be pickled, so that another process or machine may run it.

    Attributes:
        command: The command that it belongs to.
        experiment: What to run.
        rows: For each filter, a blank record with what all its results have in common: labels, settings and code.
        seeds: For each filter, the seeds that are this job's to compute, as no earlier job asks for them.
        usual_tracers: The number of tracers in the experiment's file.
    """

    command: Command
    experiment: Experiment
    rows: dict[str, Record]
    seeds: Work
    usual_tracers: object = None

    @property
    def store(self) -> Store:
        """Where the results go."""
        return Store(self.experiment.results_dir)

    @property
    def table(self) -> tuple[str, str, int]:
        """The experiment, setting and tracer count. Rows that share these are ranked together."""
        return next(iter(self.rows.values())).row[:3]

    @property
    def has_plugins(self) -> bool:
        """Whether the job runs any code that is not lagtorch's."""
        return any(has_plugins(row.settings) for row in self.rows.values())

    def describe(self) -> str:
        """Say in a line what the job runs."""
        experiment, setting, tracers = self.table
        seeds = self.experiment.seed_list
        span = f"seeds {seeds[0]}-{seeds[-1]}" if len(seeds) > 1 else f"seed {seeds[0]}"
        options = [f"{name} {row.options}" for name, row in self.rows.items() if row.options != DEFAULT]
        parts = [experiment, setting, plural(tracers, "tracer"), span, *options]
        return ", ".join(part for part in parts if part != DEFAULT)

    def estimate_path(self, name: str, seed: int) -> Path:
        """Give the file that `save_estimates` writes. Its folder has the filter's name, and any labels of its row."""
        row = self.rows[name]
        is_usual = (row.setting, row.options, row.tracers) == (DEFAULT, DEFAULT, self.usual_tracers)
        folder = safe_name(row.filter) if is_usual else file_stem(row)
        return self.store.results_dir / "estimates" / safe_name(row.experiment) / folder / f"seed{seed}.nc"

    def as_found_here(self) -> "Job":
        """Mark the rows with the code and the files that this process will really use. Call it before any import."""
        user_code = self.command.user_code
        rows = {}
        for name, row in self.rows.items():
            settings = row.settings | {"files": named_files(row.settings)}
            rows[name] = replace(row, settings=settings, code=user_code.fingerprint(targets(settings)))
        if self.has_plugins:
            user_code.reads.start()
        return replace(self, rows=rows)

    def missing(self) -> Work:
        """Find the seeds that each filter still needs."""
        store = self.store
        first_seed = self.experiment.seed
        work: Work = {}
        for name in self.rows:
            stored = {seed: self._reusable(name, seed, store) for seed in self.seeds[name]}
            if seeds := [seed for seed, record in stored.items() if record is None]:
                work[name] = seeds
            # A truth's series are written along with a result of the first seed, so damaged ones need that result.
            first = stored.get(first_seed)
            is_covered = any(first_seed in seeds for seeds in work.values())
            if first and not is_covered and store.has_truth(first) and store.truth_arrays(first) is None:
                work[name] = [first_seed, *seeds]
        return work

    def results(self, name: str) -> list[Record | None]:
        """Read a filter's result for each seed. None stands for one that is not stored."""
        store = self.store
        return [store.read(replace(self.rows[name], seed=seed)) for seed in self.experiment.seed_list]

    def _reusable(self, name: str, seed: int, store: Store) -> Record | None:
        record = store.find(replace(self.rows[name], seed=seed))
        if record is None or changed_files(record.reads):
            return None
        wants_file = self.experiment.save_estimates and record.status == "ok"
        if wants_file and record.provenance.get("estimate") != digest_of(self.estimate_path(name, seed).absolute()):
            return None
        # From another folder, the same code may find other files.
        if record.reads and not self.command.place.items() <= record.provenance.items():
            return None
        return None if self.experiment.rerun and record.created != self.command.started else record


def plan(experiments: Sequence[Experiment], composer: Composer, command: Command) -> list[Job]:
    """Make a job of each experiment. A result that several ask for goes to the first of them."""
    taken: dict[tuple[str, str], set[int]] = defaultdict(set)
    jobs = []
    for experiment in map(with_records_named, experiments):
        rows = _rows(experiment, composer, command)
        usual = composer.choose(experiment.name if composer.file("experiment", experiment.name) else None)
        job = Job(command, experiment, rows, {}, usual.values.get("tracers")).as_found_here()
        for name, row in job.rows.items():
            earlier = taken[experiment.results_dir, row.variant]
            job.seeds[name] = [seed for seed in experiment.seed_list if seed not in earlier]
            earlier.update(job.seeds[name])
        jobs.append(job)
    return jobs


def by_store(jobs: Sequence[Job]) -> list[list[Job]]:
    """Group the jobs by their results folder, which a sweep may set for each job."""
    folders = dict.fromkeys(job.experiment.results_dir for job in jobs)
    return [[job for job in jobs if job.experiment.results_dir == folder] for folder in folders]


def announce(jobs: Sequence[Job], work: Sequence[Work]) -> None:
    """Say how many of the jobs' results are stored, and how many are in `work`."""
    total = sum(len(seeds) for job in jobs for seeds in job.seeds.values())
    needed = sum(len(seeds) for filters in work for seeds in filters.values())
    hint = "" if needed else " Add rerun=true to compute again."
    log.info("%s: %d already stored, %d to compute.%s", plural(total, "result"), total - needed, needed, hint)


def file_stem(row: Record) -> str:
    """Give a name for a row's files that no other row of its experiment has."""
    parts = [safe_name(row.filter), f"L{row.tracers}"]
    if labels := " ".join(label for label in (row.setting, row.options) if label != DEFAULT):
        # A safe name may be cut short, or shared by two labels.
        parts += [safe_name(labels), hashlib.sha256(labels.encode()).hexdigest()[:4]]
    return "-".join(parts)


def targets(settings: Values) -> list[str]:
    """List the code that a result's settings name: each `_target_`, and the modules behind objects."""
    named = [str(value) for key, value in leaves(settings) if key.endswith("._target_")]
    return named + settings.get("modules", [])


def has_plugins(settings: Values) -> bool:
    """Tell whether a result's settings, or some of them, name any code that is not lagtorch's."""
    is_object = any(key.endswith(f".{OBJECT}") for key, _ in leaves(settings))
    return is_object or not all(target.startswith("lagtorch.") for target in targets(settings))


def _rows(experiment: Experiment, composer: Composer, command: Command) -> dict[str, Record]:
    if experiment.name != safe_name(experiment.name):
        raise LagtorchError(f"{experiment.name!r} cannot name an experiment's tables. Use letters, digits, _ and -.")
    shared = {
        "flow_name": experiment.flow.name,
        "flow": without_protocol(experiment.flow.settings),
        **{key: getattr(experiment, key) for key in LABEL_KEYS},
    }
    shared_modules: set[str] = set()
    shared = plain(shared, shared_modules)
    setting = setting_label(composer, experiment.name, experiment.tracers, shared)
    if frozen := frozen_records(experiment):
        shared["frozen"] = frozen.checksum[:12]
    rows = {}
    for name, filter in experiment.filters.items():
        modules = set(shared_modules)
        settings = shared | {"filter": plain(filter.settings, modules)}
        if modules:
            settings["modules"] = sorted(modules)
        rows[name] = Record(
            experiment=experiment.name,
            setting=setting,
            tracers=int(experiment.tracers),
            filter=filter.name,
            options=options_label(composer, experiment.name, int(experiment.tracers), filter.name, settings),
            seed=int(experiment.seed),
            created=command.started,
            command=command.line,
            settings=settings,
            budget=experiment.budget,
        )
    return rows
