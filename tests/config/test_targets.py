"""`_target_` means what it means in `hydra.utils.instantiate`."""

from fractions import Fraction

import pytest
import torch
from hydra.utils import instantiate
from omegaconf import ListConfig

from lagtorch.config.composer import resolve_each
from lagtorch.config.targets import build

HALF = {"_target_": "fractions.Fraction", "numerator": 1, "denominator": 2}
SPACE = {"_target_": "types.SimpleNamespace"}


@pytest.mark.parametrize(
    "settings",
    [
        SPACE | {"inner": HALF, "several": [HALF, 3], "_convert_": "all"},
        SPACE | {"inner": HALF, "_recursive_": False, "_convert_": "all"},
        {"_target_": "fractions.Fraction.from_float", "_args_": [0.25]},
    ],
)
def test_a_target_is_built_as_hydra_builds_it(settings):
    assert build("mine", settings) == instantiate(settings)


def test_partial_targets_wait_for_their_call():
    waiting = {"_target_": "fractions.Fraction", "denominator": 4, "_partial_": True}
    assert build("mine", waiting)(3) == build("mine", SPACE | {"make": waiting}).make(3) == Fraction(3, 4)


def test_containers_are_plain_unless_convert_says_otherwise_and_objects_pass_untouched():
    weights = torch.ones(2)
    built = build("mine", SPACE | {"sizes": [1], "weights": weights})
    assert type(built.sizes) is list and built.weights is weights
    assert type(build("mine", SPACE | {"sizes": [1], "_convert_": "none"}).sizes) is ListConfig


@pytest.mark.parametrize(("tracers", "expected"), [(1, 1.5), (90, 1.5), (91, 2.5), (1000, 2.5)])
def test_an_option_by_tracer_count_takes_the_nearest_in_ratio(tracers, expected):
    values = {"tracers": tracers, "radius": "${nearest:${tracers},{L64: 1.5, L128: 2.5}}"}
    assert resolve_each(values, ["radius"]) == {"radius": expected}
