import numpy as np
import pytest

import lagtorch
from tests.models import assert_same_posterior, ragged_tracks, small_model

STILL = np.zeros((3, 2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], STILL), "increase"),
        (([0, 1], STILL), "with 2 times"),
        (([0, 1, 2], STILL, 0), "noise"),
        (([0, 1, 2], STILL, 0.1, np.ones(3)), "mask"),
        ((["a", "b", "c"], STILL), "numbers"),
    ],
)
def test_bad_tracks_are_refused_with_the_cause(arguments, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.Tracks(*arguments)


def test_masked_arrays_count_as_missing():
    positions = np.ma.masked_equal(np.arange(12).reshape(3, 2, 2), 0)
    assert lagtorch.Tracks([0, 1, 2], positions).moves(0, 2)[2].tolist() == [[[False, True], [True, True]]]


def test_midpoints_lie_halfway_on_every_back_end():
    assert lagtorch.Tracks([0, 1], [[[1, 1]], [[2, 3]]], midpoint=True).moves(0, 1)[0].ravel().tolist() == [1.5, 2]
    tracks = ragged_tracks(20).every(2, midpoint=True)
    assert_same_posterior(*(lagtorch.run_filter("exact", tracks, small_model(), backend=b) for b in ("fused", "torch")))
