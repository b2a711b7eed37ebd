import itertools

import numpy as np
import pytest
import torch

from lagtorch import catalog
from lagtorch.filters.learned.swept.selection import select
from lagtorch.filters.learned.swept.terms import Terms
from tests.filters.learned.small_problems import MEAN_AXES, small_basis


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
def test_terms_span_every_generator_and_forcing_once(mean_axes):
    terms = Terms(small_basis(mean_axes))
    assert np.linalg.matrix_rank(terms.expansion.toarray()) == terms.coefficients == terms.size * (terms.size + 1)


def test_an_energy_conserving_link_is_one_term():
    flow = catalog.make_flow("regime2")
    terms, rest = Terms(flow.basis), torch.zeros(13, dtype=torch.float64)
    generator = (torch.func.jacrev(lambda state: flow.step(state, 1e-7, rest))(rest).numpy() - np.eye(13)) / 1e-7
    parameters = np.linalg.lstsq(terms.expansion.toarray(), np.column_stack([generator, rest]).ravel())[0]
    used = np.unique(terms.term[np.abs(parameters) > 1e-5])
    assert np.sum(~terms.required[used]) == 6


def test_the_first_guess_relaxes_to_its_mean_and_energy():
    terms = Terms(small_basis((0, 1)))
    mean = np.array([2.0, -1.0, 0, 0, 0, 0, 0, 0])
    generator, forcing, diffusion = terms.assemble(terms.relaxing(0.5, mean, 3.0))
    np.testing.assert_allclose(generator, -0.5 * np.eye(8))
    np.testing.assert_allclose(forcing, 0.5 * mean)
    np.testing.assert_allclose(diffusion * terms.scales**2, 3.0)


@pytest.mark.parametrize("seed", range(5))
def test_selection_finds_the_best_subset(seed):
    random = np.random.default_rng(seed)
    term, costs = np.array([0, 1, 1, 2, 3, 3, 4, 4]), np.array([0.0, 4, 4, 4, 4])
    design = random.normal(size=(40, 8))
    data = design @ np.array([0, 0.8, 0, 0, 0, 0, 0.6, -0.6]) + random.normal(size=40)

    def fitted(kept):
        parameters = np.zeros(8)
        parameters[kept[term]] = np.linalg.lstsq(design[:, kept[term]], data)[0]
        return parameters

    subsets = [np.array([True, *rest]) for rest in itertools.product([False, True], repeat=4)]
    best = min(subsets, key=lambda kept: np.sum((data - design @ fitted(kept)) ** 2) / 2 + costs[kept].sum())
    kept = np.array([True, False, True, True, False])
    start = fitted(kept)
    parameters, kept = select(start, design.T @ (data - design @ start), design.T @ design, term, kept, costs)
    assert kept.tolist() == best.tolist()
    np.testing.assert_allclose(parameters, fitted(best), atol=1e-12)
