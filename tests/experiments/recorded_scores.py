"""Short runs of every built-in flow and filter, whose recorded scores hold lagtorch/versions.py to its word.

    python -m tests.experiments.recorded_scores

records them again. It refuses if a score has moved and none of the versions behind it was raised.
"""

import json
import math
import sys
from pathlib import Path
from typing import NamedTuple

import lagtorch
from lagtorch import catalog, versions
from lagtorch.results.scores import family_and_part, is_score

RECORDED = Path(__file__).parents[1] / "fixtures" / "recorded_scores.json"
TINY_WEIGHTS = RECORDED.parent / "training" / "v1"  # of neural, on the tiny turbulence below
# The runs are too short for chaos. But a processor with no fused multiply-add draws normals that differ in their
# seventh digit, which moves these scores by up to 3e-5.
TOLERANCE = 3e-4

TINY_TURBULENCE = {"max_wavenumber": 5, "deformation_wavenumber": 3.0, "viscosity": 1e-5, "spin_up": 0.2}
FLOW_OPTIONS = {
    "gb": {"max_wavenumber": 1},
    "gb_large": {"max_wavenumber": 2, "energy": 0.01},
    "shallow_water": {"max_wavenumber": 1},
    "qg": TINY_TURBULENCE,
    "qg_fine": TINY_TURBULENCE | {"coarse_wavenumber": 4, "coarse_viscosity": 1e-4, "coarse_dt": 0.02},
}
SMALL_OPTIONS = {"rounds": 2, "members": 24, "particles": 20}
SETTINGS = {"tracers": 4, "seeds": 1, "seed": 1000, "duration": 6, "dt": 0.02, "backend": "torch", "threads": 1}
SPARSE = {"fix_interval": 0.2, "fix_error": 0.05}
TURBULENT = {"duration": 3.4, "fix_interval": 0.2}


class Unchanged(lagtorch.EnsembleFilter):
    """Stands for users' subclasses: all that it does is the base class's doing."""

    def analyse(self, ensemble, measurements):
        return ensemble


class Case(NamedTuple):
    flow: str
    filter: str
    settings: dict = {}
    options: dict = {}


# A filter that is not named here runs on gb, and a flow that is not named runs with tracer_mean.
CASES = {
    **{name: Case("regime2", name, SPARSE) for name in ("enkf", "etkf", "denkf", "eakf", "enks", "letkf")},
    **{name: Case("regime2", name) for name in ("ekf", "enkbf_reduced", "particle", "lsm_reduced", "lsm_swept")},
    "letkf": Case("regime2", "letkf", SPARSE, {"radius": 2.0, "weight_grid": 4}),
    "esmda": Case("regime2", "esmda", SPARSE, {"passes": 2, "window": 2, "shared_error": True}),
    "lsm_2d": Case("gb", "lsm_2d", {}, {"max_wavenumber": 2}),
    "lsm_2d_wide": Case("gb", "lsm_2d_wide", {}, {"max_wavenumber": 2}),
    "enkbf with its options": Case("regime2", "enkbf", {}, {"inflation": 0.1, "perturbed": True}),
    "denkf with its options": Case("regime2", "denkf", SPARSE, {"radius": 4.0, "inflation": 1.05, "relaxation": 0.2}),
    "denkf that learns": Case("regime2", "denkf", SPARSE, {"learn": ["damping"]}),
    "denkf_fixed": Case("regime2", "denkf_fixed", SPARSE),
    "exact with gaps": Case("gb", "exact", SPARSE | {"fix_loss": 0.2, "lifetime": 2, "lead": 0.2}),
    "denkf on qg": Case("qg", "denkf", TURBULENT, {"members": 4, "radius": 2.0, "shear": True}),
    "denkf on qg_fine": Case("qg_fine", "denkf", TURBULENT, {"members": 4, "radius": 2.0}),
    "var4d": Case("gb", "var4d", SPARSE, {"members": None, "iterations": 2, "dt": 0.2}),
    "var4d as a hybrid": Case("gb", "var4d", SPARSE, {"members": 6, "radius": 4.0, "iterations": 2, "dt": 0.2}),
    "neural": Case("qg", "neural", TURBULENT, {"weights": str(TINY_WEIGHTS)}),
    "a subclass": Case("gb", "EnsembleFilter", SPARSE),
}
CASES |= {name: Case("gb", name) for name in catalog.names("filters") if name not in CASES}
_FLOWS_IN_USE = {case.flow for case in CASES.values()}
CASES |= {name: Case(name, "tracer_mean") for name in catalog.names("flow") if name not in _FLOWS_IN_USE}


def run(case, **settings):
    """Give the scores of a case, and the versions that they rest on."""
    flow = lagtorch.make_flow(case.flow, **FLOW_OPTIONS.get(case.flow, {}))
    if case.filter == "EnsembleFilter":
        filter = Unchanged(members=24)
    else:
        small = {key: value for key, value in SMALL_OPTIONS.items() if key in catalog.filter_settings(case.filter)}
        filter = lagtorch.make_filter(case.filter, **small | case.options)
    (result,) = lagtorch.run_benchmark(flow, filter, **SETTINGS | case.settings | settings).to_dict("records")
    assert result["status"] == "ok"
    scores = {name: float(f"{value:.10g}") for name, value in result.items() if is_score(name) and math.isfinite(value)}
    if flow.linear_model is None and filter.knows == "equations":  # these rest on a long climate run, which is chaotic
        scores = {name: value for name, value in scores.items() if not name.startswith(("signal", "dispersion"))}
    return {"versions": versions_behind(case), "scores": scores}


def targets(case):
    """List the entries of `versions.FLOWS_AND_FILTERS` that a case runs."""
    flow = catalog.flow_settings(case.flow)["_target_"]
    if case.filter == "EnsembleFilter":
        return [flow, "lagtorch.filters.ensemble.base.EnsembleFilter"]
    if case.filter == "exact":  # it has no model but the flow's
        return [flow, catalog.filter_settings(case.filter)["_target_"], "lagtorch.flows.linear.LinearModel"]
    return [flow, catalog.filter_settings(case.filter)["_target_"]]


def versions_behind(case):
    return versions.raised_versions(targets(case)) | versions.raised_score_versions()


def moved_scores(then, now):
    """List the scores that differ, or that only one side has."""
    old = then["scores"]
    new = now["scores"]
    return [
        score
        for score in sorted({*old, *new})
        if not math.isclose(old.get(score, math.nan), new.get(score, math.nan), rel_tol=TOLERANCE, abs_tol=1e-6)
    ]


def unexplained_scores(then, now):
    """List the scores that moved though neither their own version nor the flow's or the filter's was raised."""
    raised = {name for name, version in now["versions"].items() if version > then["versions"].get(name, 1)}
    if raised - versions.SCORES.keys():
        return []
    return [score for score in moved_scores(then, now) if family_and_part(score)[0] not in raised]


def record(path=RECORDED, cases=CASES):
    recorded = json.loads(path.read_text()) if path.exists() else {}
    refusals = []
    results = {}
    for name, case in sorted(cases.items()):
        results[name] = run(case)
        if name not in recorded:
            continue
        if scores := unexplained_scores(recorded[name], results[name]):
            refusals.append(f"{name}: {', '.join(scores)} moved, on {' and '.join(targets(case))}")
        elif not moved_scores(recorded[name], results[name]):  # rounding alone makes no diff
            results[name]["scores"] = recorded[name]["scores"]
    if refusals:
        sys.exit("\n".join([*refusals, "Nothing was recorded. Raise the versions in lagtorch/versions.py first."]))
    path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    record()
