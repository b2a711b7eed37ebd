"""What each score is called on an axis, and how to read it."""

from collections.abc import Iterable

from lagtorch.results.scores import family_and_part

AXIS_LABELS = {
    "rmse": "Normalised RMSE",
    "corr": "Correlation",
    "crps": "Normalised CRPS",
    "spread_skill": "Spread / error",
    "nees": "NEES",
    "rmse_forecast": "RMSE of the forecast",
    "rmse_lower": "RMSE of the lower layer",
    "signal": "Signal (nats)",
    "dispersion": "Dispersion (nats)",
    "error_d": "Relative error in damping d",
    "error_sigma": "Relative error in noise σ",
    "error_parameters": "Error of the learned parameters",
}
BASELINES = ("climatology", "tracer_mean", "free_run")
KNOWLEDGE = {"equations": "knows the equations", "modes": "knows the modes", "nothing": "knows only the tracks"}
_PARTS = {
    "": "Whole flow",
    "u": "Mean flow u",
    "large": "Large scales",
    "gb": "Balanced modes",
    "gravity": "Gravity waves",
}
_READINGS = {
    "rmse": "Velocity error divided by the truth's standard deviation. 0 is perfect; the long-run mean scores about 1.",
    "corr": "Correlation in time between estimated and true velocity. 1 is perfect, 0 is no skill.",
    "crps": "Error of the whole posterior, which rewards being both sharp and right. Lower is better.",
    "spread_skill": "Stated uncertainty divided by actual error. 1 is calibrated; below 1 is overconfident.",
    "nees": "Squared error in units of the filter's own covariance. 1 is calibrated; above 1 is overconfident.",
    "rmse_forecast": "The rmse of each estimate after the filter's own model has stepped it ahead by lead.",
    "rmse_lower": "The rmse of the lower layer, which no tracer observes.",
    "rmse_psi": "Root mean square error of the stream function over both layers. It is not normalised.",
    "signal": "Information gained by moving the mean from equilibrium, in nats. It does not say the mean is right.",
    "dispersion": "Information gained by shrinking the covariance, in nats. Overconfidence inflates it.",
    "error_d": "Relative error of the learned damping, over all modes. 0 is perfect.",
    "error_sigma": "Relative error of the learned noise strength, over all modes. 0 is perfect.",
    "error_parameters": "RMS of log(estimate / truth) over the learned options, at the end. 0.05 is about 5% off.",
}


def part_title(part: str) -> str:
    return _PARTS.get(part, part)


def parts_of(scores: Iterable[str]) -> list[str]:
    """List the parts of the flow that have `scores` of their own."""
    found = {family_and_part(score)[1] for score in scores} - {""}
    return [*(part for part in _PARTS if part in found), *sorted(found - set(_PARTS))]


def readings(columns: set[str]) -> dict[str, str]:
    """Give one line on how to read each of a report's `columns`."""
    lines = {score: reading for score, reading in _READINGS.items() if score in columns}
    for part in parts_of(columns):
        lines[f"…_{part}"] = f"The same score for one part of the flow: {part_title(part).lower()}."
    lines["knows"] = "What the filter is told of the flow beside the tracks: its equations, only its modes, or nothing."
    lines["seconds"] = "Time for one seed, learning included. It depends on the machine."
    if "model_runs" in columns:
        lines["model_runs"] = "Cost in runs of the flow over the record, on any machine. 40 members are 40."
    if "trained_on" in columns:
        lines["trained_on"] = "What the filter's weights were trained on, by its own account."
    return lines
