"""An experiment as plain data. Its checks need no torch, so the commonest mistakes are refused at once."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from lagtorch.config.composer import Values
from lagtorch.config.settings import RunSettings
from lagtorch.errors import LagtorchError, unknown_name

# The seeds that each filter has to run, by the caller's name for the filter.
Work = dict[str, list[int]]


class Entry(NamedTuple):
    """A flow or a filter: the name that it has in the tables, and its `_target_` with its options."""

    name: str
    settings: Values


@dataclass(frozen=True, kw_only=True)
class Experiment(RunSettings):
    """The settings of a run, with the flow and the filters that it names.

    Attributes:
        name: Names the leaderboard.
        flow: The true equations.
        filters: Each filter, under the caller's name for it. On the command line that is its name in the tables.
    """

    name: str
    flow: Entry
    filters: dict[str, Entry]

    @classmethod
    def from_values(cls, name: str, flow: Entry, filters: dict[str, Entry], values: Values) -> Self:
        """Make an experiment from resolved settings, which must be those that are declared."""
        known = cls.declared()
        if unknown := [key for key in values if key not in known]:
            raise unknown_name("setting", unknown[0], known)
        if missing := [key for key in known if key not in values]:
            raise LagtorchError(f"The setting {missing[0]} cannot be removed.")
        return cls(name=name, flow=flow, filters=filters, **values)

    @property
    def seed_list(self) -> list[int]:
        """The seeds to run."""
        return list(range(self.seed, self.seed + self.seeds))

    def __post_init__(self) -> None:
        if not self.flow.settings or not isinstance(self.flow.settings, dict):
            raise LagtorchError("The experiment names no flow. Give one, as in flow=gb.")
        if not self.filters:
            raise LagtorchError('There is no filter to run. Give one or a list, as in "filters=[enkbf,lsm]".')
        super().__post_init__()
