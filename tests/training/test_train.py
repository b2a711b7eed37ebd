import math
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn

import lagtorch
from lagtorch.cli.main import main
from lagtorch.filters.ensemble.denkf import DEnKF
from lagtorch.filters.weights import read_tensors, read_weights
from lagtorch.training.loss import usual_loss
from tests.training.small import LINEAR, Gain, linear_flow

ROOT = Path(__file__).parents[2]
QUICK = LINEAR | {"batch": 2, "streams": 2, "validations": 0, "progress": False, "threads": 1}


def train(filter, **settings):
    return lagtorch.train(filter, linear_flow(), **QUICK | settings)


def rmse_of(filter):
    return lagtorch.run_benchmark(linear_flow(), filter, **LINEAR | {"duration": 30}, seeds=2).rmse.mean()


def test_a_trained_gain_comes_near_the_exact_filter():
    trained = train(Gain(), updates=60, cycles=4, learning_rate=0.2)
    assert rmse_of("exact") < rmse_of(trained) < 1.3 * rmse_of("exact") < 0.7 * rmse_of(Gain())
    assert trained.trained_on.startswith("480 cycles on fresh truths of")


class Delayed(Gain):
    """Its second weight reaches the estimate only one cycle later."""

    def __init__(self):
        super().__init__()
        self.late = nn.Parameter(torch.tensor(0.0))

    def init(self, context):
        return {"mean": context.zeros(context.basis.size), "memory": context.zeros(context.basis.size)}

    def step(self, state, observation):
        mean = super().step(lagtorch.Estimate(state["mean"] + state["memory"]), observation).mean
        return {"mean": mean, "memory": self.late * mean}

    def estimate(self, state):
        return lagtorch.Estimate(state["mean"])


@pytest.mark.parametrize("cycles", [1, 2])
def test_gradients_pass_through_as_many_cycles_as_asked(cycles):
    assert bool(train(Delayed(), updates=6, cycles=cycles).late != 0) == (cycles > 1)


class TunedEnsemble(DEnKF, nn.Module):
    pass


@pytest.mark.parametrize("options", [{}, {"passes": 1, "window": 2}], ids=["plain", "iterative"])
def test_the_inflation_and_the_radius_of_an_ensemble_filter_are_trained(options):
    inflation, radius = nn.Parameter(torch.tensor(1.3)), nn.Parameter(torch.tensor(1.0))
    train(TunedEnsemble(8, inflation, radius=radius, **options), updates=12, cycles=3, learning_rate=0.05)
    assert inflation < 1.29  # both began far from their best
    assert radius > 1.01


def test_a_variance_learns_the_size_of_the_errors():
    class Climate(Gain):
        def step(self, state, observation):
            return lagtorch.Estimate(state.mean, variance=self.log_gain.exp().expand_as(state.mean))

    trained = train(Climate(), updates=120, batch=16, learning_rate=0.2)
    equilibrium = lagtorch.simulate(linear_flow(), seeds=50, **LINEAR).states.square().mean()
    assert float(trained.log_gain.detach().exp()) == pytest.approx(float(equilibrium), rel=0.25)


def interrupting_loss(after):
    calls = []

    def loss(*cycle):
        calls.append(cycle[1])
        if len(calls) == after + 1:
            raise KeyboardInterrupt
        return usual_loss(*cycle)

    return loss, calls


def test_training_goes_on_after_ctrl_c_with_new_truths(tmp_path, capsys):
    filter = Gain()
    loss, truths = interrupting_loss(after=5)
    with pytest.raises(KeyboardInterrupt):
        train(filter, updates=8, out=tmp_path, loss=loss)
    assert Gain(tmp_path).log_gain == filter.log_gain.float() != -5

    train(filter, updates=8, out=tmp_path, loss=loss, progress=True)
    assert "Going on from update 5 of 8" in capsys.readouterr().out
    assert len({float(truth[0, 0]) for truth in truths}) == len(truths) == 9
    assert Gain(tmp_path).trained_on == filter.trained_on
    assert filter.trained_on.startswith("16 cycles") and "then" not in filter.trained_on
    assert pd.read_csv(tmp_path / "curve.csv")["update"].tolist() == list(range(1, 9))

    further = train(Gain(tmp_path), updates=1)
    assert further.trained_on.startswith(f"{filter.trained_on}; then 2 cycles")


def test_a_folder_of_another_training_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("lagtorch.training.folder.Folder.draw", lambda self, curve: None)
    train(Gain(), updates=2, out=tmp_path)
    before = (tmp_path / "weights.pt").read_bytes()
    with pytest.raises(lagtorch.LagtorchError, match="tracers was 6, and is now 7"):
        train(Gain(), updates=2, out=tmp_path, tracers=7)
    with pytest.raises(lagtorch.LagtorchError, match="checkpoint's weights do not fit"):
        train(type("Gain", (Delayed,), {})(), updates=2, out=tmp_path)
    (tmp_path / "checkpoint.pt").unlink()
    with pytest.raises(lagtorch.LagtorchError, match="holds weights, but no checkpoint"):
        train(Gain(), updates=2, out=tmp_path)
    assert (tmp_path / "weights.pt").read_bytes() == before


class Detached(Gain):
    def step(self, state, observation):
        return lagtorch.Estimate(super().step(state, observation).mean.detach())


class Cached(Gain):
    def init(self, context):
        self.factor = self.log_gain.exp().tanh()
        return super().init(context)

    def step(self, state, observation):
        return lagtorch.Estimate(self.factor * super().step(state, observation).mean)


class Exploding(Gain):
    def step(self, state, observation):
        return lagtorch.Estimate(math.nan * super().step(state, observation).mean)


@pytest.mark.parametrize(
    ("filter", "settings", "message"),
    [
        ("exact", {}, "nothing to train"),
        (Detached(), {}, "No gradient leads"),
        (Cached(), {}, "make again in each step"),
        (Exploding(), {}, "blew up in 20 updates"),
        (Gain(), {"cycles": 61}, "more than a record's 60"),
        (Gain(), {"updates": 0}, "updates"),
        (Gain(), {"learning_rat": 0.1}, "Did you mean learning_rate"),
        (Gain(), {"filter_options": {"width": 3}}, "given by its name"),
        ("neural", {}, "made for two-layer turbulence"),
    ],
)
def test_a_mistake_is_named(filter, settings, message):
    with pytest.raises(lagtorch.LagtorchError, match=message):
        train(filter, **{"updates": 30} | settings)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "filters").mkdir()
    (tmp_path / "filters" / "gain.yaml").write_text("gain: {_target_: tests.training.small.Gain, weights: null}")
    settings = [f"{name}={value}" for name, value in LINEAR.items()]
    return ["--config-dir", str(tmp_path), "+experiment=gb", *settings]


def test_the_command_validates_as_a_leaderboard_scores_and_the_row_says_what_was_trained_on(tmp_path, command):
    out = tmp_path / "out"
    assert main(["train", *command, "filter=gain", f"out={out}", "updates=4", "validations=2"]) == 0
    curve = pd.read_csv(out / "curve.csv").dropna()
    assert curve["update"].tolist() == [2, 4]
    assert (out / "curve.png").read_bytes().startswith(b"\x89PNG")

    run = ["filters=gain", f"filters.gain.weights={out}", "seed=1000", "seeds=2", "figures=false"]
    assert main([*command, *run, f"results_dir={tmp_path / 'results'}"]) == 0
    (row,) = pd.read_csv(tmp_path / "results" / "leaderboards" / "gb.csv").to_dict("records")
    assert row["rmse"] == pytest.approx(curve["validation_rmse"].iloc[-1], rel=1e-4)
    assert row["trained_on"] == "16 cycles on fresh truths of gb (L=6)"


@pytest.mark.slow
def test_training_goes_on_after_a_kill(tmp_path, command):
    out = tmp_path / "out"
    arguments = ["train", *command, "filter=gain", f"out={out}", "updates=1500", "validations=0", "threads=1"]
    script = "import lagtorch.training.loop as loop, lagtorch.cli.main as cli; loop._CHECKPOINT_INTERVAL = 0; cli.run()"
    with subprocess.Popen([sys.executable, "-c", script, *arguments], cwd=ROOT) as process:
        while not (out / "weights.pt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert 0 < read_tensors(out / "checkpoint.pt", "checkpoint")["done"] < 1500
    assert main(arguments) == 0
    assert read_weights(out).trained_on.startswith("6,000 cycles")


TWO_PROCESSES = """
import os, sys, torch, lagtorch
from lagtorch.training.loss import usual_loss
from tests.training.small import LINEAR, Gain, linear_flow

truths = []
def loss(estimate, truth, basis):
    truths.append(float(truth[0, 0]))
    return usual_loss(estimate, truth, basis)

filter = Gain()
filter.log_gain.data -= int(os.environ["RANK"])
lagtorch.train(filter, linear_flow(), out=sys.argv[1], loss=loss, updates=20, learning_rate=0.1, **LINEAR)
torch.save({"truths": truths, "weight": filter.log_gain.item()}, f"{sys.argv[1]}/rank{os.environ['RANK']}")
"""


@pytest.mark.slow
def test_two_processes_under_torchrun_see_different_truths_and_keep_the_same_weights(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{TWO_PROCESSES}")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    subprocess.run([*torchrun, f"--master-port={free_port()}", script, tmp_path], check=True, timeout=600)
    first, second = (torch.load(tmp_path / f"rank{rank}") for rank in (0, 1))
    assert not set(first["truths"]) & set(second["truths"])
    assert first["weight"] == second["weight"] > -4.5
    assert read_weights(tmp_path).trained_on.startswith("160 cycles")


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]
