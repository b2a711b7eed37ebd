import shutil

import pytest
import torch

import lagtorch
from lagtorch.filters.weights import read_weights, tensor_bytes
from tests.experiments.recorded_scores import TINY_WEIGHTS
from tests.training.small import TURBULENT, Gain, tiny_turbulence

TINY_TRAINING = TURBULENT | {
    "filter_options": {"window": 2, "dt": 0.05, "width": 4, "depth": 1},
    "updates": 40,
    "validations": 0,
    "progress": False,
}


def test_weights_of_version_1_open_whole():
    saved = read_weights(TINY_WEIGHTS)
    assert (saved.filter, saved.training["updates"]) == ("Neural", 40)
    assert saved.training["experiments"][0]["tracers"] == 4
    filter = lagtorch.make_filter("neural", weights=TINY_WEIGHTS)
    assert filter.trained_on == "160 cycles on fresh truths of qg (L=4)"
    assert filter.design == TINY_TRAINING["filter_options"]


def test_a_checkpoint_of_version_1_is_taken_up(tmp_path):
    shutil.copy(TINY_WEIGHTS / "checkpoint.pt", tmp_path)
    resumed = lagtorch.train("neural", tiny_turbulence(), out=tmp_path, **TINY_TRAINING)
    assert torch.equal(resumed.network.last.weight, read_weights(TINY_WEIGHTS).state["network.last.weight"])
    assert read_weights(tmp_path).trained_on == read_weights(TINY_WEIGHTS).trained_on


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_code_in_a_file_is_run(tmp_path):
    (tmp_path / "weights.pt").write_bytes(tensor_bytes("weights", {"state": RunsCode(tmp_path / "ran")}))
    with pytest.raises(lagtorch.LagtorchError, match="could run code"):
        Gain(tmp_path)
    assert not (tmp_path / "ran").exists()


def with_one_weight_changed(content):
    stored = read_weights(TINY_WEIGHTS).state["network.gains.0.weight"].numpy().tobytes()
    assert stored in content
    return content.replace(stored, stored[:-1] + bytes([stored[-1] ^ 1]))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_one_weight_changed, "wrong checksum"),
        (lambda content: content[: len(content) // 2], "is damaged"),
        (lambda content: b"", "is damaged"),
        (lambda content: (TINY_WEIGHTS / "checkpoint.pt").read_bytes(), "no file of weights"),
        (lambda content: tensor_bytes("weights", {"version": 2}), "needs a newer lagtorch"),
        (lambda content: tensor_bytes("weights", {"state": {}}), "is damaged"),
        (lambda content: content, "weights of Neural .* do not fit this Gain"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(tmp_path, spoil, message):
    (tmp_path / "weights.pt").write_bytes(spoil((TINY_WEIGHTS / "weights.pt").read_bytes()))
    with pytest.raises(lagtorch.LagtorchError, match=message):
        Gain(tmp_path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(lagtorch.LagtorchError, match="There is no file .*weights.pt"):
        Gain(tmp_path)
