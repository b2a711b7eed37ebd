"""Count the tensor calls that the torch back end asks of a GPU, and how often it waits for one.

python benchmarks/calls.py

It needs no GPU: the filters run on the tests' stand-in device. On a real one each call is about one kernel launch.
The host waits when it reads a value back, and when it makes a blocking upload.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lagtorch
from lagtorch.filters import scan
from lagtorch.filters.context import Context
from lagtorch.filters.learned.swept.learn import learn_swept
from lagtorch.filters.learned.swept.model import SweptModel
from lagtorch.filters.runner import Run, make_context
from lagtorch.results.digits import significant
from lagtorch.runtime import Runtime

sys.path.append(str(Path(__file__).parents[1]))
from tests.standin import host_waits, stand_in_gpu

SEED = 1000
FILTERS = ("exact", "enkbf", "lsm", "lsm_swept")


class Calls(TorchDispatchMode):
    """Counts every operation but views, which compute nothing. Those on the CPU and copies count too."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not (operation.is_view or operation is torch.ops.aten._unsafe_view.default)
        return operation(*args, **kwargs or {})


def learn_swept_on_cpu(basis: lagtorch.Basis, context: Context, *options: float) -> SweptModel:
    """Make the calls that a GPU would get, with its long windows. The stand-in would take an hour over them."""
    on_cpu = replace(context, streams=replace(context.streams, device=torch.device("cpu")))
    with mock.patch.object(scan, "_CPU_NUMBERS", scan._DEVICE_NUMBERS):
        return learn_swept(basis, on_cpu, *options)


@torch.no_grad()
def count(name: str, twin: lagtorch.Twin, units: int) -> np.ndarray:
    """Return the calls and the waits a step, `[2, 2]`: for learning from the whole record, and for filtering.

    Filtering costs the same in every time unit, so only `units` of them are run.
    """
    filter = lagtorch.make_filter(name)
    flow = lagtorch.LinearModel(twin.basis, damping=1.0, sigma=0.5) if name == "exact" else twin.problem.flow
    context = make_context(filter, flow, twin.tracks, twin.seeds, Runtime("cuda", threads=1))
    times = np.arange(units + 1.0)
    host_waits.clear()
    with Calls() as calls:
        totals = [(calls.count, host_waits.total()) for _ in Run(filter, context).snapshots(times)]
    learning = np.array(totals[0])
    return np.array([learning / twin.tracks.steps, (totals[-1] - learning) / twin.tracks.steps_at(times)[-1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("filters", nargs="*", default=FILTERS)
    parser.add_argument("--duration", type=int, default=400, help="of the record that is learned from (default: 400)")
    parser.add_argument("--units", type=int, default=3, help="time units of 1,000 steps to filter (default: 3)")
    arguments = parser.parse_args()
    twin = lagtorch.simulate("regime2", seed=SEED, duration=arguments.duration)
    print("| filter | calls a step | of which learning | waits in 1,000 steps of filtering |\n|---|--:|--:|--:|")
    with stand_in_gpu(), mock.patch("lagtorch.filters.learned.swept.filter.learn_swept", learn_swept_on_cpu):
        for name in arguments.filters:
            (learning, _), (filtering, waits) = count(name, twin, arguments.units)
            calls = significant(learning + filtering, 2)
            print(f"| `{name}` | {calls} | {learning:.1f} | {1000 * waits:.1f} |", flush=True)


if __name__ == "__main__":
    main()
