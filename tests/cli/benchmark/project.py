"""A user's folder with cheap filters, a flow and an experiment, and ways to run the command on it."""

import csv
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import NamedTuple

from lagtorch.cli.main import main
from lagtorch.results.store import Store

NUDGE = """
import torch
from lagtorch.filters.estimates import Estimate

STRENGTH = 0.10


class Nudge:
    knows = "modes"

    def __init__(self, gain=1.0, table=None):
        self.gain = gain * (float(open(table).read()) if table else 1.0)

    def init(self, context):
        return Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        velocity = observation.displacement.flatten(1) / observation.dt
        misfit = velocity - torch.einsum("bon,bn->bo", observation.matrix, state.mean)
        pull = torch.einsum("bon,bo->bn", observation.matrix, misfit) / misfit.shape[1]
        return Estimate(state.mean + STRENGTH * self.gain * pull)
"""

ODD = '''
import os, time
from math import inf
from pathlib import Path
import torch
from lagtorch.filters.estimates import Estimate

HERE = Path(__file__).parent


class Zero:
    knows = "modes"

    def init(self, context):
        return Estimate(context.zeros(context.basis.size))

    def step(self, state, observation):
        return state


class Raises(Zero):
    def step(self, state, observation):
        if not (HERE / "mended").exists():
            raise ZeroDivisionError("no gain")
        return state


class Exits(Zero):
    def init(self, context):
        if len(context.tracks.times) > 50:  # the real tracks, and not the trial's
            raise SystemExit(0)
        return super().init(context)


class Diverges(Zero):
    def step(self, state, observation):
        return Estimate(state.mean * torch.nan)


class Waits(Zero):
    """Holds the real run for as long as the file `hold` exists."""

    learning_share = 1.0

    def init(self, context):
        while len(context.tracks.times) > 50 and (HERE / "hold").exists():
            (HERE / f"waiting-{os.getpid()}").touch()
            context.report(0.5)
            time.sleep(0.05)
        return super().init(context)


class WrongShape(Zero):
    def step(self, state, observation):
        return Estimate(state.mean[:, :1])


class NoStep:
    knows = "modes"

    def init(self, context):
        pass


class BadConstructor(Zero):
    def __init__(self):
        raise KeyError("weights")
'''

FLOW = """
from lagtorch.catalog import make_flow


class Decay:
    def __init__(self, rate):
        self.rate, self.basis = rate, make_flow("gb", max_wavenumber=1).basis

    def init(self, noise):
        return 0.5 * noise

    def step(self, state, dt, noise):
        return state - self.rate * dt * state + 0.5 * dt**0.5 * noise
"""

EXPERIMENT = """# @package _global_
# A few steps of a small flow.
defaults:
  - override /flow: gb
  - override /filters: [nudge, zero]

tracers: 4
seeds: 2
duration: 6
dt: 0.1
threads: 1
figures: false
hydra:
  output_subdir: null
flow:
  max_wavenumber: 1
"""

ODD_FILTERS = ("Zero", "Raises", "Exits", "Diverges", "Waits", "WrongShape", "NoStep", "BadConstructor")
FILES = {
    "nudge.py": NUDGE,
    "odd.py": ODD,
    "decay.py": FLOW,
    "experiment/tiny.yaml": EXPERIMENT,
    "flow/decay.yaml": "_target_: decay.Decay\nrate: 0.5\ndt: 0.1\nduration: 6\ntracer_noise: 0.25\n",
    "filters/nudge.yaml": "nudge:\n  _target_: nudge.Nudge\n  gain: 1.0\n  table: null\n",
    **{f"filters/{name.lower()}.yaml": f"{name.lower()}:\n  _target_: odd.{name}\n" for name in ODD_FILTERS},
}


class Ran(NamedTuple):
    code: int
    out: str
    err: str


class Project:
    """Both folders have names that Hydra's grammar would reject."""

    def __init__(self, root: Path, capsys) -> None:
        self.folder = root / "my filters, [été]"
        self.results = root / "résultats (1), [b]"
        self._capsys = capsys
        self._processes: list[subprocess.Popen] = []
        for name, text in FILES.items():
            self.write(name, text)

    def write(self, name: str, text: str = "") -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text, encoding="utf-8")

    def edit(self, name: str, old: str, new: str) -> None:
        """Keeps the file's time, as an edit within the same second does."""
        path = self.folder / name
        text, stat = path.read_text(encoding="utf-8"), path.stat()
        assert old in text
        self.write(name, text.replace(old, new))
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))

    def arguments(self, *arguments: str) -> list[str]:
        experiment = [] if any("experiment=" in entry for entry in arguments) else ["+experiment=tiny"]
        return ["--config-dir", str(self.folder), *experiment, f"results_dir={self.results.name}", *arguments]

    def run(self, *arguments: str) -> Ran:
        return self.run_bare(*self.arguments(*arguments))

    def run_bare(self, *arguments: str) -> Ran:
        return Ran(main(arguments), *self._capsys.readouterr())

    def start(self, *arguments: str, **options) -> subprocess.Popen:
        """In a process group of its own, like a command in a shell."""
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"} | options
        command = [sys.executable, "-m", "lagtorch", *self.arguments(*arguments)]
        self._processes.append(subprocess.Popen(command, start_new_session=True, **options))
        return self._processes[-1]

    def end_processes(self) -> None:
        for process in self._processes:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.communicate()

    def waiting(self, count: int) -> list[int]:
        """The ids of the processes that the filter `waits` holds, once there are `count`."""
        wait_until(lambda: len(list(self.folder.glob("waiting-*"))) >= count)
        return [int(path.name.partition("-")[2]) for path in self.folder.glob("waiting-*")]

    @property
    def store(self) -> Store:
        return Store(self.results)

    def rmse(self) -> dict[tuple, float]:
        return {(*record.row[1:], record.seed): record.scores.get("rmse", inf) for record in self.store.records()}

    def table(self, name: str = "tiny") -> list[dict[str, str]]:
        with (self.results / "leaderboards" / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    def rows(self, *columns: str, name: str = "tiny") -> list[tuple[str, ...]]:
        return sorted(tuple(row[column] for column in columns) for row in self.table(name))

    def log(self) -> str:
        return "".join(path.read_text(encoding="utf-8") for path in self.results.glob("logs/**/lagtorch.log"))


def wait_until(condition, patience: float = 120.0) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
