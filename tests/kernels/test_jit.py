import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lagtorch

DRAW = """
import numpy
from lagtorch.kernels import noise
print(noise.normal(numpy.uint64(1), 0, 1, 1)[0, 0], len(noise._fill_steps.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(lagtorch.__file__).parent, tmp_path / "lagtorch", ignore=ignored)


def draw(package, cache):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.check_output([sys.executable, "-c", DRAW], cwd=package.parent, env=environment, text=True).split()


def test_kernels_are_cached_outside_a_read_only_package_and_follow_edits(package, tmp_path):
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()  # a file in its place stops root too
    value, hits = draw(package, tmp_path / "cache")
    assert hits == "0"
    assert draw(package, tmp_path / "cache") == [value, "1"]
    assert draw(package, blocked / "nowhere") == [value, "0"]
    callee = package / "kernels" / "algebra.py"
    callee.write_text(callee.read_text().replace("(math.pi / 2)", "(math.pi / 3)"))
    assert draw(package, tmp_path / "cache")[0] != value
