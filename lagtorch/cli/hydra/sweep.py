"""Lets any Hydra sweeper choose the jobs, a batch at a time, and gives it each job's score."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig

from lagtorch.config.composer import CONFIG_NAME
from lagtorch.config.overrides import parse
from lagtorch.errors import LagtorchError
from lagtorch.machine import package_version

# Takes the overrides of some jobs and the number of the first, runs them, and returns a score for each.
RunBatch = Callable[[Sequence[Sequence[str]], int], list[float]]


class _Handover(Launcher):
    """Stands between the sweeper and the user's launcher, so that jobs are checked first and stored ones skipped."""

    def __init__(self, run_batch: RunBatch) -> None:
        self._run_batch = run_batch

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        pass

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        returns = [JobReturn(overrides=overrides, status=JobStatus.COMPLETED) for overrides in job_overrides]
        for job, score in zip(returns, self._run_batch(job_overrides, initial_job_idx), strict=True):
            job.return_value = score
        return returns


def sweep(config: DictConfig, context: HydraContext, overrides: Sequence[str], run_batch: RunBatch) -> None:
    """Run the sweeper that `config` names on the command's overrides."""
    _check_storage(config.hydra.sweeper)
    sweeper = Plugins.instance().instantiate_sweeper(hydra_context=context, task_function=_refuse, config=config)
    # Plug-ins such as Optuna's leave the work to an inner sweeper.
    for part in (sweeper, *vars(sweeper).values()):
        if isinstance(part, Sweeper):
            part.launcher = _Handover(run_batch)
    # Each batch is composed anyway, and with messages in the user's terms.
    sweeper.validate_batch_is_legal = lambda batch: None  # type: ignore[method-assign]
    context.callbacks.on_multirun_start(config=config, config_name=CONFIG_NAME)
    with _folder_while_used(Path(config.hydra.sweep.dir)):
        sweeper.sweep([override for override in overrides if not parse(override).is_hydra_override()])
    context.callbacks.on_multirun_end(config=config, config_name=CONFIG_NAME)


def _check_storage(sweeper: DictConfig) -> None:
    """Optuna 2, which Hydra's sweeper needs, fails with a bare assertion on a database of SQLAlchemy 2."""
    if "optuna" not in str(sweeper.get("_target_")) or not sweeper.get("storage"):
        return
    if package_version("optuna").startswith("2.") and not package_version("sqlalchemy").startswith("1."):
        raise LagtorchError(
            'hydra.sweeper.storage needs SQLAlchemy 1 with this Optuna: pip install "sqlalchemy<2" alembic. Without a '
            "storage, a search with hydra.sweeper.sampler.seed=0 resumes from the stored results."
        )


@contextmanager
def _folder_while_used(folder: Path) -> Iterator[None]:
    """Make the folder that sweepers write to. A sweep that is refused, or has nothing to run, leaves none behind."""
    new = [level for level in (folder, *folder.parents) if not level.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):  # a folder that is not empty stays
            if new and {path.name for path in folder.iterdir()} == {"multirun.yaml"}:
                (folder / "multirun.yaml").unlink()
            for level in new:
                level.rmdir()


def _refuse(config: DictConfig) -> None:
    raise LagtorchError("This sweeper does not run its jobs through its `launcher`, and so is not supported.")
