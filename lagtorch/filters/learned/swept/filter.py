"""The filter of a swept model that is learned from the tracks."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lagtorch.devices import upload
from lagtorch.errors import require_positive
from lagtorch.filters.base import Filter, Given, ModelFile
from lagtorch.filters.context import Context
from lagtorch.filters.estimates import Estimate
from lagtorch.filters.fused import KernelArrays, as_chunk
from lagtorch.filters.kalman import Gaussian, condition
from lagtorch.filters.learned.left_out import LeftOut, find_left_out, largest_modes, read_variances
from lagtorch.filters.learned.options import check_options, check_saved_modes
from lagtorch.filters.learned.swept.dynamics import Step, discretise, forecast, turning_rates
from lagtorch.filters.learned.swept.fused import make_stages, make_sweep
from lagtorch.filters.learned.swept.iterated import filter_swept
from lagtorch.filters.learned.swept.learn import learn_swept, stored_numbers
from lagtorch.filters.learned.swept.model import FORMAT, VERSION, load_swept_model
from lagtorch.filters.linear.windows import whiten, windows
from lagtorch.filters.observations import Observation
from lagtorch.filters.scan import scan_pays
from lagtorch.flows.basis import Basis
from lagtorch.flows.model_file import read_model_file
from lagtorch.kernels.swept import swept_steps
from lagtorch.tracers.steps import Schedule, Steps

_LONGEST_STEP = 0.05  # the error of splitting a step into turns and a matrix grows with its square
_CACHED_STEPS = 64
_USUAL_DT = 0.002


class SweptLSM(Filter[Estimate]):
    """Learns a linear model whose modes are coupled and are carried by the mean flow, and then filters with it.

    On a layered flow it estimates the top layer alone, and allows for the modes that it leaves out, as `lsm` does.

    Args:
        max_wavenumber: Only the modes up to this are learned and filtered.
        interval: The time over which learning pools the steps into one observation.
        rounds: The most steps of the optimiser.
        penalty: Scales what a coupling must add to the log-likelihood to be kept.
        model: The path of a saved model, to use instead of learning one.
    """

    knows = "modes"
    basis: Basis
    left_out: LeftOut | None = None

    def __init__(
        self,
        max_wavenumber: int | None = None,
        interval: float = 0.05,
        rounds: int = 40,
        penalty: float = 1.0,
        model: str | None = None,
    ) -> None:
        check_options(max_wavenumber, interval, rounds)
        require_positive("penalty", penalty, or_zero=True)
        self.max_wavenumber = max_wavenumber
        self.interval = interval
        self.rounds = rounds
        self.penalty = penalty
        self.saved = None if model is None else load_swept_model(model)
        self._saved_variances = None if model is None else read_model_file(model, FORMAT, VERSION, read_variances)
        self.learning_share = 0.0 if self.saved else 0.7
        self.learns = self.saved is None

    def modes(self, basis: Basis) -> Basis:
        """Choose the modes to learn."""
        return basis.select(largest_modes(basis, self.max_wavenumber))

    def check(self, flow: Given) -> None:
        """Refuse a saved model that has other modes."""
        if self.saved:
            check_saved_modes(self.saved.basis, self, flow)

    def has_kernel(self, flow: Given) -> bool:
        """Say yes, since the kernel needs only the modes."""
        return True

    def schedule(self, context: Context) -> Schedule:
        """Step from fix to fix. A long step is split inside `step`."""
        schedule = Schedule(context.tracks)
        if self.left_out is not None:
            self.left_out.add_noise(schedule)
        return schedule

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count what learning keeps for each interval."""
        return 0 if self.saved else stored_numbers(size, min(steps, math.ceil(steps * _USUAL_DT / self.interval)))

    def learned(self, run: int) -> ModelFile | None:
        """Give the content of a file that holds this run's model."""
        if self.saved:
            return None
        content = self.models[run].to_json()
        return content if self.left_out is None else {**content, **self.left_out.to_json(run)}

    def init(self, context: Context) -> Estimate:
        """Learn a model for each run, and start from the state's mean and covariance over the record."""
        self.context = context
        self.basis = self.modes(context.basis)
        options = self.interval, self.rounds, self.penalty
        self.left_out = find_left_out(context, self.max_wavenumber, self._saved_variances)
        self.models = []
        for number, run in enumerate(context.single_runs()):
            left_out = None if self.left_out is None else self.left_out.of_run(number)
            self.models.append(self.saved or learn_swept(self.basis, run, *options, left_out))
        arrays = zip(*(model[1:] for model in self.models), strict=True)
        self._generator, self._forcing, self._diffusion, mean, covariance = (
            torch.tensor(np.stack(each)) for each in arrays
        )
        self._steps: dict[float, Step] = {}
        first = Estimate(context.batched(mean, 1), context.batched(covariance, 2))
        self.equilibrium = self.estimate(first)
        self.reported_basis = None if self.left_out is None else self.left_out.basis
        return context.first_estimate(first)

    def estimate(self, state: Estimate) -> Estimate:
        """Add the left-out modes to the filtered ones."""
        return state if self.left_out is None else self.left_out.complete(state)

    def _split(self, dt: float) -> tuple[int, int]:
        """Say into how many parts a step is split before its update, and into how many after it.

        The phases move fast, so a velocity that applies halfway along a step has to meet the state of that time.
        """
        if self.context.tracks.midpoint and not self.context.tracks.sparse:
            parts = math.ceil(dt / 2 / _LONGEST_STEP - 1e-9) or 1
            return parts, parts
        return 0, math.ceil(dt / _LONGEST_STEP - 1e-9) or 1

    def _discretise(self, dt: float | Tensor) -> Step:
        rates = torch.from_numpy(turning_rates(self.basis))
        exact = discretise(self._generator, self._forcing, self._diffusion, rates, dt)
        return Step._make(upload(part, self.context.device, self.context.dtype) for part in exact)

    def _part_of_step(self, dt: float) -> Step:
        step = self._steps.get(dt)
        if step is None:
            step = self._discretise(dt / sum(self._split(dt)))
            if len(self._steps) < _CACHED_STEPS:
                self._steps[dt] = step
        return step

    def step(self, state: Estimate, observation: Observation) -> Estimate:
        """Take one step. This is the definition, which `advance` and `advance_fused` are tested against."""
        assert state.covariance is not None
        gaussian = Gaussian(state.mean, state.covariance)
        before, after = self._split(observation.dt)
        step = self._part_of_step(observation.dt)
        for part in range(before + after):
            if part == before:
                gaussian, _ = condition(gaussian, *observation.whitened())
            gaussian = forecast(gaussian, step).last
        return Estimate(*gaussian)

    def advance(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps at once, by repeated scans. On a CPU their extra arithmetic outweighs the calls saved."""
        assert state.covariance is not None
        if not scan_pays(state.covariance) or (state.mean.is_cpu and self.basis.mean_axes):
            return super().advance(state, steps, context)
        gaussian = Gaussian(state.mean, state.covariance)
        for _, window in windows(steps, self.basis.size, context.device):
            gaussian = self._scan(gaussian, window)
        return Estimate(gaussian.mean.clone(), gaussian.covariance.clone())

    def _scan(self, gaussian: Gaussian, steps: Steps) -> Gaussian:
        """Each part of a step becomes a step of the scan, and all but one of them observe nothing."""
        lengths, kinds = np.unique(steps.lengths, return_inverse=True)
        before, after = np.array([self._split(dt) for dt in lengths.tolist()]).T
        parts = before + after
        distinct = self._discretise(torch.from_numpy(lengths / parts).reshape(-1, 1, 1, 1))
        step = distinct.at(upload(torch.from_numpy(np.repeat(kinds, parts[kinds])), gaussian.mean.device))
        observed = upload(torch.from_numpy(parts[kinds].cumsum() - after[kinds]), gaussian.mean.device)
        operator, values = (
            given.new_zeros(len(step.matrix), *given.shape[1:]).index_copy(0, observed, given)
            for given in whiten(self.basis, steps, gaussian.mean)
        )
        return filter_swept(gaussian, operator, values, step).at(-1)

    @cached_property
    def arrays(self) -> KernelArrays:
        """What the kernel works in."""
        return KernelArrays(self.context, self.basis)

    def advance_fused(self, state: Estimate, steps: Steps, context: Context) -> Estimate:
        """Take the steps in a kernel, which is called once for each chunk of steps of one length."""
        arrays = self.arrays
        mean = arrays.pad(state.mean)
        covariance = arrays.pad(state.covariance)
        room = make_stages(arrays.layout.width, arrays.dtype), arrays.observer, arrays.analysis
        changes = np.flatnonzero(np.diff(steps.lengths)) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(steps.lengths)]):
            dt = float(steps.lengths[start])
            matrix, shift, noise, angles = self._part_of_step(dt)
            sweep = make_sweep(Step(matrix[0], shift[0], noise[0], angles), arrays.layout)
            swept_steps(mean, covariance, sweep, *self._split(dt), *room, as_chunk(steps.part(start, stop)))
        return Estimate(arrays.unpad(mean), arrays.unpad(covariance))
