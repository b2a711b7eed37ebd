import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def rmse_by_filter(folder, experiment, *overrides):
    command = [sys.executable, "-m", "lagtorch", "--config-dir", EXAMPLES, f"+experiment={experiment}", *overrides]
    subprocess.run([*command, "seeds=1", "figures=false"], cwd=folder, check=True)
    return pd.read_csv(folder / "results" / "leaderboards" / f"{experiment}.csv", index_col="filter").rmse


@pytest.mark.slow
def test_a_custom_filter_takes_its_place_on_the_leaderboard(tmp_path):
    rmse = rmse_by_filter(tmp_path, "gb", "filters=[exact,nudging,climatology]", "duration=20", "dt=0.01")
    assert rmse["exact"] < rmse["nudging"] < 0.7 * rmse["climatology"]


@pytest.mark.slow
def test_built_in_filters_recover_a_custom_flow(tmp_path):
    rmse = rmse_by_filter(tmp_path, "flipping_jet", "duration=30")
    assert max(rmse["enkbf"], rmse["lsm"]) < rmse["tracer_mean"]


@pytest.mark.slow
def test_a_gain_trained_by_autograd_improves(capsys):
    runpy.run_path(str(EXAMPLES / "learned_gain.py"), run_name="__main__")
    rmse = {name: float(value) for name, value in map(str.split, capsys.readouterr().out.splitlines())}
    assert rmse["exact"] < rmse["trained"] < 0.7 * rmse["untrained"]


@pytest.mark.slow
def test_4dvar_improves_on_its_background(capsys):
    runpy.run_path(str(EXAMPLES / "var4d_window.py"), run_name="__main__")
    background, analysis = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert analysis < 0.75 * background


@pytest.mark.slow
def test_tuning_by_gradient_lowers_the_error_on_other_seeds(capsys):
    runpy.run_path(str(EXAMPLES / "tune_by_gradient.py"), run_name="__main__")
    first, tuned = map(float, re.findall(r"other seeds (\S+)", capsys.readouterr().out))
    assert tuned < 0.9 * first
