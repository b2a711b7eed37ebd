"""The column `model_runs`: a filter's cost, in runs of the flow over the record that it has filtered."""

from lagtorch.filters.base import Filter
from lagtorch.filters.runner import Run
from lagtorch.flows.base import Flow
from lagtorch.flows.cost import StepCount
from lagtorch.flows.linear import LinearModel
from lagtorch.tracers.tracks import SLACK


def new_count(run: Run, flow: Flow) -> StepCount:
    """Start the count of a run on this flow. A linear model that stands in for the flow's equations is left out."""
    has_linear_equations = run.filter.knows == "equations" and flow.linear_model is not None
    return StepCount(left_out=() if has_linear_equations else (LinearModel,))


def model_runs(count: StepCount, run: Run, last_time: float) -> float | None:
    """Give one seed's share of a finished run's count, over the record's steps. It is None if nothing was stepped.

    Args:
        count: The steps that the whole batch has taken.
        run: The filter and its context.
        last_time: The last time for which it gave an estimate.
    """
    if not count.total:
        return None
    context = run.context
    steps = (_filtered_until(run, last_time) - float(context.tracks.times[0])) / context.dt
    if steps < SLACK:
        return None
    return float(f"{count.total / context.batch / steps:.9g}")  # times are rounded, and 40 members must give 40


def _filtered_until(run: Run, last_time: float) -> float:
    """Find where filtering ended. Whatever went on from there to `last_time` was a forecast, and was not counted."""
    filter, context = run.filter, run.context
    if type(filter).estimates is Filter.estimates:
        _, time_left = filter.schedule(context).last_fix(last_time)
        return last_time - time_left
    # A loop of its own steps towards the next fix while there is one. A smoother goes on to the end of its lag.
    return min(last_time + getattr(filter, "lag", 0.0), float(context.tracks.times[-1]))
