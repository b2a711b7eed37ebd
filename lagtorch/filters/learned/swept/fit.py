"""Fit the swept model to one run: damped Gauss-Newton steps on the likelihood, each with a choice of terms."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from lagtorch.filters.learned.swept.dynamics import discretise
from lagtorch.filters.learned.swept.passes import FitPasses, Gradient
from lagtorch.filters.learned.swept.selection import select
from lagtorch.filters.learned.swept.terms import Terms
from lagtorch.kernels.swept_learning import Forcings

_PRIOR_PRECISION = 0.1  # about the first guess; it only matters for what the tracks say nothing about
# On a short record the likelihood may peak at no noise at all, and the filter would then trust that mode blindly. A
# prior in proportion to the noise's variance keeps it about one standard error from zero.
_NOISE_LIFT = 1.0
_CANDIDATES = 32  # terms outside the model whose curvature is computed in a round
_TOLERANCE = 0.1  # of the log-likelihood
_TRIALS = 7


class Point(NamedTuple):
    """A model, and its penalised log-likelihood."""

    parameters: ndarray
    kept: ndarray  # by term
    objective: float


class Quadratic(NamedTuple):
    """The penalised log-likelihood near a point, in the parameters `chosen`."""

    chosen: ndarray
    gradient: ndarray
    curvature: ndarray
    metric: ndarray  # the diagonal that damping multiplies


class Fit:
    """Maximises the log-likelihood less a cost for each optional term.

    The cost is `penalty` (1 + log of the number of such terms). A complex coefficient that is really zero gains more
    than c with probability exp(-c), so at a penalty of 1 fewer than one false term is expected, whatever the size.

    Args:
        passes: They filter the summarised record.
        terms: What the model may be made of.
        rates: The modes' `turning_rates`.
        interval: The length of the record's intervals.
        guess: The parameters to start from.
        penalty: Scales the cost.
    """

    def __init__(
        self, passes: FitPasses, terms: Terms, rates: torch.Tensor, interval: float, guess: ndarray, penalty: float
    ) -> None:
        self.passes = passes
        self.terms = terms
        self.rates = rates
        self.interval = interval
        self.guess = guess
        self.costs = ~terms.required * penalty * (1 + math.log(max(np.sum(~terms.required), 1)))
        self.lift = _NOISE_LIFT * (np.arange(terms.count) >= terms.coefficients)
        self.damping = 0.03
        self.point = self._evaluate(guess, terms.required)

    def improve(self) -> bool:
        """Take one Levenberg-Marquardt step. Returns False when there is nothing more to gain."""
        model = self._quadratic()
        if not (np.isfinite(model.gradient).all() and np.isfinite(model.curvature).all()):
            return False
        for _ in range(_TRIALS):
            parameters, kept, expected = self._propose(model)
            if expected < _TOLERANCE:
                break
            trial = self._evaluate(parameters, kept)
            gain = trial.objective - self.point.objective
            if gain > 0:
                self.point = trial
                self.damping *= 0.3 if gain > 0.6 * expected else 1 if gain > 0.3 * expected else 3
                return True
            self.damping = max(5 * self.damping, 0.003)
        self._evaluate(self.point.parameters, self.point.kept)  # the passes must not be left at a failed trial
        return False

    def undo_aliasing(self) -> bool:
        """Try each mode as the mirror image of itself or of another. Returns whether one of these fits better.

        A few tracers that keep their distances can mistake a wave for another that travels the opposite way. The
        likelihood then has a peak for each reading, and no small step leads from one to the other.
        """
        before = self.point
        pairs = combinations_with_replacement(range(len(self.terms.of_mode)), 2)
        trials = [self._evaluate(self.terms.mirrored(before.parameters, *pair), before.kept) for pair in pairs]
        best = max(trials, key=lambda trial: trial.objective)
        gains = best.objective > before.objective + _TOLERANCE
        self.point = self._evaluate((best if gains else before).parameters, before.kept)
        return gains

    def _evaluate(self, parameters: ndarray, kept: ndarray) -> Point:
        with torch.enable_grad(), np.errstate(over="ignore"):
            arrays = self.terms.assemble(parameters)
            self.leaves = [torch.tensor(array, device=self.rates.device, requires_grad=True) for array in arrays]
            self.step = discretise(self.leaves[0], self.leaves[1], self.leaves[2], self.rates, self.interval)
        log_prior = self.lift @ parameters - _PRIOR_PRECISION * np.sum((parameters - self.guess) ** 2) / 2
        objective = self.passes.log_likelihood(self.step) + log_prior - self.costs[kept].sum()
        return Point(parameters, kept, objective if math.isfinite(objective) else -math.inf)

    def _quadratic(self) -> Quadratic:
        adjoint = self.passes.gradient()
        grad_leaves = torch.autograd.grad(self.step[:3], self.leaves, adjoint.grad_step, retain_graph=True)
        grad_generator, grad_forcing, grad_diffusion = (part.cpu().numpy() for part in grad_leaves)
        diffusion = self.leaves[2].detach().cpu().numpy()
        gradient = self.terms.adjoint_of_assemble(grad_generator, grad_forcing, grad_diffusion * diffusion)
        gradient += self.lift - _PRIOR_PRECISION * (self.point.parameters - self.guess)
        chosen = self._shortlist(gradient, adjoint)
        sources = np.column_stack([adjoint.states, np.ones(len(adjoint.states)), adjoint.scores])
        curvature = self.passes.curvature(sources, self._forcings(chosen, diffusion), len(chosen))
        curvature = (curvature + curvature.T) / 2 + _PRIOR_PRECISION * np.eye(len(chosen))
        # The curvature alone would not restrain a parameter that matters little here and much a step away.
        return Quadratic(chosen, gradient[chosen], curvature, np.diag(curvature) + 2 * len(sources) * self.interval)

    def _shortlist(self, gradient: ndarray, adjoint: Gradient) -> ndarray:
        """Choose the model's parameters, and those of the terms whose gradient is largest for its rough spread."""
        spread = np.outer(np.mean(adjoint.scores**2, 0), np.append(np.mean(adjoint.states**2, 0), 1.0))
        variance = self.terms.expansion.power(2).T @ spread.ravel()
        promise = np.bincount(self.terms.term, gradient**2 / np.where(variance > 0, variance, np.inf))
        listed = self.point.kept.copy()
        outside = np.flatnonzero(~listed)
        listed[outside[np.argsort(-promise[outside], kind="stable")[:_CANDIDATES]]] = True
        return np.flatnonzero(listed[self.terms.term])

    def _forcings(self, chosen: ndarray, diffusion: ndarray) -> Forcings:
        """Say how each parameter pushes the state: a coefficient by the smoothed state, a noise by the smoothed noise.

        This is the average-information form of the curvature, which needs no derivative of the covariance.
        """
        n = self.terms.size
        entries = self.terms.expansion[:, chosen].tocoo()
        targets, origins = np.divmod(entries.row.astype(np.int64), n + 1)
        return Forcings(
            np.concatenate([targets, np.arange(n)]),
            np.concatenate([origins, n + 1 + np.arange(n)]),
            np.concatenate([entries.col, np.searchsorted(chosen, self.terms.noise_parameter)]),
            self.interval * np.concatenate([entries.data, diffusion / math.sqrt(2)]),
        )

    def _propose(self, model: Quadratic) -> tuple[ndarray, ndarray, float]:
        """Propose parameters and the terms to keep, with the gain that the quadratic model expects of them."""
        start = self.point.parameters[model.chosen]
        term = self.terms.term[model.chosen]
        damped = model.curvature + np.diag(self.damping * model.metric)
        values, kept = select(start, model.gradient, damped, term, self.point.kept, self.costs)
        change = values - start
        parameters = np.zeros(self.terms.count)
        parameters[model.chosen] = values
        extra_cost = self.costs[kept].sum() - self.costs[self.point.kept].sum()
        return parameters, kept, change @ (model.gradient - model.curvature @ change / 2) - extra_cost
