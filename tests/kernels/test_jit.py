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


@pytest.mark.slow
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


@pytest.mark.slow
def test_processes_that_fill_an_empty_cache_together_leave_it_sound(package, tmp_path):
    """Each compiles another signature of one kernel, and numba alone would give two of them the same file."""
    source = "from lagtorch.kernels.jit import kernel\n@kernel\ndef half(x):\n    return x[0] / 2\n"
    (package / "kernels" / "halves.py").write_text(source)
    code = "import sys, numpy; from lagtorch.kernels.halves import half\n"
    code += "print(*(half(numpy.ones(1, kind)) for kind in sys.argv[1:]))"
    kinds = ["f4", "f8", "i4", "i8"]
    options = {"cwd": package.parent, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "text": True}
    together = [
        subprocess.Popen([sys.executable, "-c", code, kind], stdout=subprocess.PIPE, **options) for kind in kinds
    ]
    assert [process.communicate()[0].strip() for process in together] == ["0.5"] * 4
    assert subprocess.check_output([sys.executable, "-c", code, *kinds], **options).split() == ["0.5"] * 4
