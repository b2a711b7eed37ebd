import numpy as np
import pytest

import lagtorch
from lagtorch.filters.learned.first_guess import velocity_statistics
from tests.filters.learned.small_problems import ragged_tracks, small_basis

LEARNED = ["lsm", "lsm_reduced", "lsm_2d", "lsm_2d_wide", "lsm_ml", "lsm_swept"]


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("name", LEARNED)
def test_a_run_with_no_displacement_is_refused(name, backend):
    tracks = ragged_tracks(batch=2)
    tracks.positions[0, 1:] = np.nan
    with pytest.raises(lagtorch.LagtorchError, match="nothing to learn from"):
        lagtorch.run_filter(name, tracks, small_basis((0,)), backend=backend, threads=1)


def test_a_benchmark_in_which_every_fix_is_lost_says_so():
    with pytest.raises(lagtorch.LagtorchError, match="nothing to learn from"):
        lagtorch.run_benchmark("sparse", "lsm", fix_loss=0.999, duration=10)


def test_a_single_displacement_in_a_long_record_is_found():
    positions = np.full((20_001, 1, 2), np.nan)
    positions[2:4, 0] = [[1, 1], [1.02, 1]]
    tracks = lagtorch.Tracks(0.01 * np.arange(20_001), positions, sparse=False)
    assert float(velocity_statistics(small_basis((0,)), tracks).mean) == pytest.approx(2)
