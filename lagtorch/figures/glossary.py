"""What each score is called on an axis, and how to read it."""

from collections.abc import Iterable

AXIS_LABELS = {
    "rmse": "Normalised RMSE",
    "corr": "Correlation",
    "crps": "Normalised CRPS",
    "spread_skill": "Spread / error",
    "nees": "NEES",
    "signal": "Signal (nats)",
    "dispersion": "Dispersion (nats)",
    "error_d": "Relative error in damping d",
    "error_sigma": "Relative error in noise σ",
}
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
    "signal": "Information gained by moving the mean from equilibrium, in nats. It does not say the mean is right.",
    "dispersion": "Information gained by shrinking the covariance, in nats. Overconfidence inflates it.",
    "error_d": "Relative error of the learned damping, over all modes. 0 is perfect.",
    "error_sigma": "Relative error of the learned noise strength, over all modes. 0 is perfect.",
}


def part_title(part: str) -> str:
    return _PARTS.get(part, part)


def parts_of(score: str, columns: Iterable[str]) -> list[str]:
    """The parts of the flow for which `columns` hold that score, after "" for the whole flow."""
    found = {name.removeprefix(f"{score}_") for name in columns if name.startswith(f"{score}_")}
    return ["", *(part for part in _PARTS if part in found), *sorted(found - set(_PARTS))]


def column(score: str, part: str) -> str:
    return f"{score}_{part}" if part else score


def readings(columns: set[str]) -> dict[str, str]:
    """One line for each of the scores in `columns`."""
    lines = {score: reading for score, reading in _READINGS.items() if score in columns}
    for part in parts_of("rmse", columns)[1:]:
        lines[f"…_{part}"] = f"The same score for one part of the flow: {part_title(part).lower()}."
    lines["knows"] = "What the filter is told of the flow beside the tracks: its equations, only its modes, or nothing."
    lines["seconds"] = "Wall time for one seed, learning included. It depends on the machine."
    return lines
