"""Score a posterior that was computed elsewhere against a twin experiment's truth."""

import numpy as np
import torch

from lagtorch.errors import LagtorchError
from lagtorch.experiments.twin import Twin
from lagtorch.filters.base import Estimate
from lagtorch.filters.posterior import Posterior
from lagtorch.scores.scorer import Scorer, is_sound, mean_and_spread


@torch.no_grad()
def score_posterior(posterior: Posterior, twin: Twin) -> list[dict[str, float] | None]:
    """Each seed's scores, or None where it diverged."""
    if len(posterior.mean) != len(twin.seeds):
        raise LagtorchError(f"The posterior has {len(posterior.mean)} runs, and the twin has {len(twin.seeds)} seeds.")
    snapshots, steps = twin.problem.snapshots, twin.tracks.steps_at(posterior.times)
    if not np.isin(snapshots, steps).all():
        raise LagtorchError("The posterior lacks some of the scored times: compute it with at=twin.scored_times.")
    fields = [posterior.mean, posterior.covariance, posterior.variance]
    chosen = [
        Estimate(*(None if field is None else torch.as_tensor(field[:, index]) for field in fields))  # type: ignore[arg-type]
        for index in np.searchsorted(steps, snapshots)
    ]
    parts = getattr(twin.problem.flow, "parts", {})
    scores: list[dict[str, float] | None] = []
    for run, truth in enumerate(twin.states_at(snapshots)):
        prior = mean_and_spread(posterior.equilibrium, run) if posterior.equilibrium else None
        scorer = Scorer(truth, twin.basis, parts, posterior.basis, prior, posterior.members)
        for index, estimate in enumerate(chosen):
            mean, spread = mean_and_spread(estimate, run)
            if not is_sound(mean, spread):
                scores.append(None)
                break
            scorer.add(index, mean, spread)
        else:
            scores.append(scorer.finish()[0])
    return scores
