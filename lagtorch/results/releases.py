"""What the files of releases 0.1 and 0.2 leave unsaid about their filters. The lists describe those releases alone."""

# Their spread does not come from members, so `crps`, `spread_skill` and `nees` are the same in versions 1 and 2.
_WITHOUT_MEMBERS = {
    "climatology": "Climatology",
    "constant": "ConstantFilter",
    "diagonal": "DiagonalFilter",
    "ekf": "ExtendedFilter",
    "exact": "ExactFilter",
    "free_run": "FreeRun",
    "lsm": "LearnedLSM",
    "lsm_2d": "DataDrivenLSM",
    "lsm_2d_wide": "DataDrivenLSM",
    "lsm_climate": "ClimateLSM",
    "lsm_ml": "LikelihoodLSM",
    "lsm_reduced": "LearnedLSM",
    "lsm_swept": "SweptLSM",
    "particle": "ParticleFilter",
    "random": "RandomSubsetFilter",
    "random_rescaled": "RandomSubsetFilter",
    "smoother": "Smoother",
    "tracer_mean": "TracerMean",
}
_WITH_MEMBERS = ("denkf", "eakf", "enkbf", "enkbf_reduced", "enkf", "enks", "etkf", "letkf")
_LEARNED = ("lsm", "lsm_reduced", "lsm_2d", "lsm_2d_wide", "lsm_ml", "lsm_swept")
_LEARNING_FROM_ANOTHER_RECORD = ("sparse", "qg", "qg_fine")

FILTERS = (*_WITHOUT_MEMBERS, *_WITH_MEMBERS)
NOT_CAUSAL = ("smoother", "enks", "free_run")


def class_of(target: str) -> str:
    """Give the bare name of a `_target_` of lagtorch's, and "" for a user's."""
    return target.rpartition(".")[2] if target.startswith("lagtorch.") else ""


def presumed_score_versions(filter: str) -> dict[str, int]:
    """Give the versions above 1 that the scores of a filter count as. It is named as in a table, or by its class.

    A user's filter may have had members, so its scores count as version 1.
    """
    is_unchanged = filter in _WITHOUT_MEMBERS or filter in _WITHOUT_MEMBERS.values()
    return dict.fromkeys(("crps", "nees", "spread_skill"), 2) if is_unchanged else {}


def presumed_looks_ahead(experiment: str, setting: str, filter: str, options: str) -> bool | None:
    """Say whether the row with these labels looks ahead, or None where the labels do not tell."""
    if filter not in _LEARNED:
        return filter in NOT_CAUSAL if filter in FILTERS else None
    if "model=" in options:
        return None
    if "training=" in setting:
        return "training=same" in setting
    return experiment not in _LEARNING_FROM_ANOTHER_RECORD
