import gc
import os
from contextlib import nullcontext

import pytest

# Tests run side by side, so a library's idle threads must not spin on the core that another test needs.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Hydra and numba make millions of small objects, and Python would look for garbage after every 700.
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--stand-in-gpu", action="store_true", help="run every test as if the machine had a GPU")


@pytest.fixture(autouse=True, scope="session")
def _machine(request):
    with _stand_in() if request.config.getoption("--stand-in-gpu") else nullcontext():
        yield


@pytest.fixture
def gpu():
    """The device that `device="cuda"` gives: a real GPU if there is one, and otherwise the stand-in."""
    from lagtorch import runtime

    with nullcontext() if runtime.gpus() else _stand_in():
        yield runtime.gpus()[0]


def _stand_in():
    # Importing it registers a device with torch, which a machine with a real one should be spared.
    standin = pytest.importorskip("tests.standin", reason="the stand-in needs a newer torch", exc_type=ImportError)
    return standin.stand_in_gpu()
