"""Score a posterior that was computed elsewhere against a twin experiment's truth."""

import numpy as np
import torch

from lagtorch.errors import LagtorchError
from lagtorch.experiments.judge import make_scorer
from lagtorch.experiments.twin import Twin
from lagtorch.filters.estimates import Ensemble, Estimate, check_spread
from lagtorch.filters.posterior import Posterior
from lagtorch.scores.scorer import Scorer, has_diverged


@torch.no_grad()
def score_posterior(posterior: Posterior, twin: Twin) -> list[dict[str, float] | None]:
    """Give each seed's scores, or None where the posterior has diverged."""
    if len(posterior.mean) != len(twin.seeds):
        raise LagtorchError(f"The posterior has {len(posterior.mean)} runs, and the twin has {len(twin.seeds)} seeds.")
    snapshots = twin.problem.snapshots
    steps = np.floor(np.asarray(posterior.times, float) / twin.problem.dt + 1e-6)
    if not np.isin(snapshots, steps).all():
        raise LagtorchError("The posterior lacks some of the scored times: compute it with at=twin.scored_times.")
    estimates = [posterior.at(index) for index in np.searchsorted(steps, snapshots)]
    scores = []
    for row in range(len(twin.seeds)):
        scorer = make_scorer(twin, row, posterior.basis, posterior.equilibrium, posterior.members)
        scores.append(_score_row(scorer, estimates, row))
    return scores


def _score_row(scorer: Scorer, estimates: list[Estimate | Ensemble], row: int) -> dict[str, float] | None:
    for index, batch in enumerate(estimates):
        estimate = batch.select(row)
        if has_diverged(estimate):
            return None
        check_spread("The posterior", estimate)
        scorer.add(index, estimate)
    return scorer.scores()
