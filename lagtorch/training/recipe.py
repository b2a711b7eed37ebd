"""The settings of a training. Nothing here needs torch."""

from dataclasses import dataclass
from functools import partial

from lagtorch.config.settings import RuntimeSettings, ScenarioSettings, Settings, setting
from lagtorch.errors import require_count, require_positive

_count_or_zero = partial(require_count, minimum=0)


@dataclass(frozen=True)
class Recipe(Settings):
    """How a filter is trained."""

    updates: int = setting(2000, "How many steps the optimiser takes.", require_count)
    cycles: int = setting(1, "How many successive fixes an update scores, and its gradient goes back.", require_count)
    batch: int = setting(4, "How many truths each process cycles on in one update.", require_count)
    streams: int = setting(4, "How many such batches of each experiment take turns.", require_count)
    learning_rate: float = setting(0.003, "The highest rate of AdamW.", require_positive)
    seed: int = setting(0, "Chooses the fresh truths, and all else that is random.", _count_or_zero)
    validations: int = setting(10, "How often the filter is scored on tuning seeds.", _count_or_zero)
    validation_seeds: int = setting(2, "How many tuning seeds that takes, from 1000 up.", require_count)


@dataclass(frozen=True)
class TrainingSettings(RuntimeSettings, ScenarioSettings, Recipe):
    """A recipe, and the settings that may take the place of the experiment's own."""
