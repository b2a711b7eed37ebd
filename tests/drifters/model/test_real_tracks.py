"""Full-size checks on public data sets, which are not part of the repository."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.drifters import score_splits
from lagtorch import assimilate_tracks
from lagtorch.drifters.io.read import read_fixes
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.report.page import write_drifter_report
from lagtorch.drifters.settings import read_settings

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not DATA.is_dir(), reason="the real tracks are not here")]


@pytest.mark.parametrize("name", ["mosaic", "floes_2020.csv", "baltic_raw.csv", "polar_buoy.csv"])
def test_runs_with_no_setting(name, tmp_path):
    result = assimilate_tracks(DATA / name)
    assert np.isfinite(result.velocity[["u", "v", "u_std", "v_std"]].to_array()).all()
    assert 0.01 < float(np.hypot(result.velocity.u, result.velocity.v).median()) < 0.5
    assert write_drifter_report(result, tmp_path / "report.html").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["mosaic", "floes_2020.csv"])
def test_skill_and_coverage_over_five_splits(name):
    mean = score_splits(DrifterRecord.of(read_fixes(DATA / name), read_settings({})[1]), range(5)).loc["mean"]
    assert mean["model"] < min(mean["zero"], mean["mean"], mean["inverse_distance"])
    assert 0.85 <= mean["coverage_90"] <= 0.95
