"""The version of each built-in flow, filter and score. A stored result is reused for as long as its versions stand.

Raise a version when a change moves its numbers, and give a new flow, filter or score the version 1. Then record the
scores that tests/experiments/test_versions.py checks:

    python -m tests.experiments.recorded_scores
"""

from collections.abc import Iterable

# What every result depends on: the tracers, their fixes, and the times that are scored.
SIMULATION = 1

# By `_target_`. The last two are what users' own code builds on.
FLOWS_AND_FILTERS = {
    "lagtorch.flows.presets.balanced_flow": 1,
    "lagtorch.flows.presets.shallow_water_flow": 1,
    "lagtorch.flows.quasigeostrophic.QuasiGeostrophicModel": 1,
    "lagtorch.flows.topographic.TopographicModel": 1,
    "lagtorch.experiments.free_run.FreeRun": 1,
    "lagtorch.filters.baselines.Climatology": 1,
    "lagtorch.filters.baselines.TracerMean": 1,
    "lagtorch.filters.ensemble.denkf.DEnKF": 1,
    "lagtorch.filters.ensemble.eakf.EAKF": 1,
    "lagtorch.filters.ensemble.enkbf.EnKBF": 1,
    "lagtorch.filters.ensemble.enkf.EnKF": 1,
    "lagtorch.filters.ensemble.enks.EnKS": 1,
    "lagtorch.filters.ensemble.etkf.ETKF": 1,
    "lagtorch.filters.ensemble.letkf.LETKF": 1,
    "lagtorch.filters.learned.climate_lsm.ClimateLSM": 1,
    "lagtorch.filters.learned.likelihood.filter.LikelihoodLSM": 1,
    "lagtorch.filters.learned.lsm.DataDrivenLSM": 1,
    "lagtorch.filters.learned.lsm.LearnedLSM": 1,
    "lagtorch.filters.learned.swept.filter.SweptLSM": 1,
    "lagtorch.filters.linear.diagonal.ConstantFilter": 1,
    "lagtorch.filters.linear.diagonal.DiagonalFilter": 1,
    "lagtorch.filters.linear.exact.ExactFilter": 1,
    "lagtorch.filters.linear.random_subset.RandomSubsetFilter": 1,
    "lagtorch.filters.linear.smoother.Smoother": 1,
    "lagtorch.filters.neural.filter.Neural": 1,  # raise it for new weights too
    "lagtorch.filters.nonlinear.extended.ExtendedFilter": 1,
    "lagtorch.filters.nonlinear.particle.ParticleFilter": 1,
    "lagtorch.filters.variational.var4d.Var4D": 2,
    "lagtorch.filters.ensemble.base.EnsembleFilter": 1,
    "lagtorch.flows.linear.LinearModel": 1,
}

# The score of a part, such as rmse_u, has the version of the whole. Values of two versions are never compared.
SCORES = {
    "rmse": 1,
    "corr": 1,
    "crps": 2,
    "spread_skill": 2,
    "nees": 2,
    "rmse_forecast": 1,
    "rmse_lower": 1,
    "rmse_psi": 1,
    "signal": 1,
    "dispersion": 1,
    "error_d": 1,
    "error_sigma": 1,
    "error_parameters": 1,
}


def raised_versions(names: Iterable[str]) -> dict[str, int]:
    """Give the versions above 1 of the simulation, and of the flows and filters that these dotted names lead to.

    A name may be that of a flow or a filter, of something in it, or of its module. Versions of 1 are left out, and the
    keys are bare names, so that neither a new entry nor a moved one retires anything.
    """
    prefixes = {f"{name}." for name in names}
    versions = {"simulation": SIMULATION}
    for target, version in FLOWS_AND_FILTERS.items():
        module, _, name = target.rpartition(".")
        if f"{module}." in prefixes or any(prefix.startswith(f"{target}.") for prefix in prefixes):
            versions[name] = version
    return {name: version for name, version in versions.items() if version > 1}


def raised_score_versions() -> dict[str, int]:
    """Give the versions above 1 of the scores."""
    return {score: version for score, version in SCORES.items() if version > 1}
