"""An experiment as plain data. Its checks need no torch, so the commonest mistakes are refused at once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

from lagtorch.catalog import PROTOCOL_KEYS
from lagtorch.config.composer import Values
from lagtorch.errors import LagtorchError, require_count, require_flag, require_positive, unknown_name

# The settings that `Problem` takes under the same names.
PROBLEM_KEYS = (*PROTOCOL_KEYS, "fix_loss", "lifetime", "release", "lead", "training")
_MOST_SEEDS = 100_000  # each is a file, so more is a slip of the finger

# The seeds that each filter has to run, by the caller's name for the filter.
Work = dict[str, list[int]]


class Entry(NamedTuple):
    """A flow or a filter: the name that it has in the tables, and its `_target_` with its options."""

    name: str
    settings: Values


@dataclass(frozen=True)
class Experiment:
    """One flow, observed in one way, and the filters and seeds to run on it.

    The attributes after the first three are keys of conf/config.yaml, which docs/running.md describes.

    Attributes:
        name: Names the leaderboard.
        flow: The true equations.
        filters: Each filter, under the caller's name for it. On the command line that is its name in the tables.
    """

    name: str
    flow: Entry
    filters: dict[str, Entry]
    tracers: int
    seed: int
    seeds: int
    problem: Values
    assumed: Values
    device: str
    dtype: str
    backend: str
    threads: int | str
    results_dir: str
    rerun: bool

    @classmethod
    def from_values(cls, name: str, flow: Entry, filters: dict[str, Entry], values: Values) -> Self:
        """Make an experiment from resolved settings. Those in `PROBLEM_KEYS` are gathered in `problem`."""
        plain = [field.name for field in fields(cls) if field.name not in ("name", "flow", "filters", "problem")]
        known = [*plain, *PROBLEM_KEYS]
        if unknown := [key for key in values if key not in known]:
            raise unknown_name("setting", unknown[0], known)
        if missing := [key for key in known if key not in values]:
            raise LagtorchError(f"The setting {missing[0]} cannot be removed.")
        problem = {key: values[key] for key in PROBLEM_KEYS}
        return cls(name, flow, filters, problem=problem, **{key: values[key] for key in plain})

    @property
    def seed_list(self) -> list[int]:
        """The seeds to run."""
        return list(range(self.seed, self.seed + self.seeds))

    def __post_init__(self) -> None:
        if not self.flow.settings or not isinstance(self.flow.settings, dict):
            raise LagtorchError("The experiment names no flow. Give one, as in flow=gb.")
        if not self.filters:
            raise LagtorchError('There is no filter to run. Give one or a list, as in "filters=[enkbf,lsm]".')
        require_count("tracers", self.tracers)
        require_count("seed", self.seed, minimum=0)
        require_count("seeds", self.seeds)
        if self.seeds > _MOST_SEEDS:
            raise LagtorchError(f"seeds is how many to run, at most {_MOST_SEEDS}. To choose the first, set seed.")
        for key in ("duration", "dt", "tracer_noise"):
            if self.problem[key] is None:
                raise LagtorchError(f"{key} is not set. Add it to the flow's file, or give {key}=...")
            require_positive(key, self.problem[key])
        if not isinstance(self.assumed, Mapping):
            raise LagtorchError(f"assumed holds named options, as in assumed.damping=0.02, not {self.assumed!r}.")
        if self.threads != "auto":
            require_count("threads, unless auto,", self.threads)
        if not isinstance(self.results_dir, str) or not self.results_dir:
            raise LagtorchError(f"results_dir must name a folder, not {self.results_dir!r}.")
        require_flag("rerun", self.rerun)
