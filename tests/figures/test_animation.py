import io

import numpy as np
import pytest
from PIL import Image, ImageChops

from lagtorch.figures import plan
from lagtorch.figures.build import build_report
from lagtorch.figures.flow.animation import encode_gif, tail_segments, unwrap
from lagtorch.results.store import Store
from tests.figures.invented import FRAMES, put


@pytest.mark.slow
def test_the_animation_is_made_on_request_moves_and_goes_when_out_of_date(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_CLOSE_UPS", ())
    store, path = Store(tmp_path), tmp_path / "figures" / "toy" / "animation_L6.gif"
    put(store, "enkbf", 0.3)
    build_report(store)
    assert not path.exists()

    assert "data:image/gif" in build_report(store, animation=True).read_text(encoding="utf-8")
    with Image.open(path) as gif:
        first = gif.convert("RGB")
        assert gif.n_frames >= FRAMES
        gif.seek(FRAMES // 2)
        changed = np.asarray(ImageChops.difference(first, gif.convert("RGB"))).any(axis=-1)
    assert changed.mean() > 0.3

    assert "data:image/gif" in build_report(store).read_text(encoding="utf-8")
    put(store, "lsm", 0.4)
    assert "data:image/gif" not in build_report(store).read_text(encoding="utf-8")
    assert not path.exists()


def test_a_gif_is_cut_to_fit_its_size():
    noise = np.random.default_rng(0).integers(0, 255, (20, 50, 50), dtype=np.uint8)
    data = encode_gif([Image.fromarray(frame) for frame in noise], most_bytes=30_000)
    assert 20_000 < len(data) <= 30_000
    assert 1 < Image.open(io.BytesIO(data)).n_frames < 20


def test_a_tail_does_not_cross_the_square_when_its_tracer_wraps():
    paths = np.array([[[6.0, 1.0]], [[6.2, 1.0]], [[6.4, 1.0]]])
    segments, widths = tail_segments(paths)
    np.testing.assert_allclose(segments[..., 0], [[6.0, 6.2], [6.2 - 2 * np.pi, 6.4 - 2 * np.pi]])
    assert widths[0] < widths[1]


def test_a_track_is_unwrapped_on_both_sides_of_a_gap():
    track = np.array([6.0, 6.2, 6.4, np.nan, 6.1, 6.3])[:, None, None]
    np.testing.assert_allclose(np.diff(unwrap(track % (2 * np.pi)), axis=0), np.diff(track, axis=0))
