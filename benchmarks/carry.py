"""Time `Flow.carry` and its gradient on one core, beside its bare kernel, eager torch and `torch.compile`.

python benchmarks/carry.py [--no-compile]
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import lagtorch
from lagtorch.flows.carry.in_kernel import _as_arrays

ROUNDS = 15


class Case(NamedTuple):
    flow: str
    states: int
    tracers: int
    dt: float
    steps: int
    dtype: torch.dtype


CASES = [
    Case("qg", 8, 128, 0.005, 8, torch.float32),
    Case("qg", 8, 128, 0.005, 40, torch.float64),
    Case("regime2", 200, 6, 0.001, 200, torch.float64),
]
LONG = Case("qg", 8, 128, 0.005, 300, torch.float64)


def make_inputs(case: Case) -> tuple[lagtorch.Flow, Tensor, Tensor, Tensor | None]:
    torch.manual_seed(1000)
    flow = lagtorch.make_flow(case.flow)
    states = flow.init(torch.randn(case.states, flow.basis.size, dtype=case.dtype))
    places = 6 * torch.rand(case.states, case.tracers, 2, dtype=case.dtype)
    noise = None if flow.is_deterministic else torch.randn(case.steps, *states.shape, dtype=case.dtype)
    return flow, states, places, noise


def with_gradient(forecast: Callable[..., tuple[Tensor, Tensor]], *inputs: Tensor) -> None:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    states, places = forecast(*leaves)
    torch.autograd.grad(states.sum() + places.sum(), leaves)


def contenders(case: Case, compile: bool) -> dict[str, Callable[[], object]]:
    flow, states, places, noise = make_inputs(case)
    arrays = _as_arrays(states, places, noise, None, flow._coefficients(case.dt, case.dtype))
    carry = partial(flow.carry, dt=case.dt, steps=case.steps, noise=noise)
    eager = partial(flow.in_torch().carry, dt=case.dt, steps=case.steps, noise=noise)
    betas = torch.full((case.states,), flow.beta, dtype=case.dtype)
    kicks = torch.zeros(case.steps, *places.shape, dtype=case.dtype)

    def of_everything(states: Tensor, places: Tensor, kicks: Tensor, betas: Tensor, *noise: Tensor) -> tuple:
        return flow.carry(states, places, case.dt, case.steps, *noise, kicks=kicks, parameters={"beta": betas})

    everything = (states, places, kicks, betas, *([] if noise is None else [noise]))
    calls = {
        "the kernel": partial(flow._carry_kernel().forward, arrays, case.dt, case.steps, False),
        "`carry`": partial(carry, states, places),
        "with its gradient": partial(with_gradient, carry, states, places),
        "to noise, kicks and a parameter too": partial(with_gradient, of_everything, *everything),
        "eager torch": partial(eager, states, places),
        "eager torch with its gradient": partial(with_gradient, eager, states, places),
    }
    if compile:
        torch.compiler.reset()
        one_step = torch.compile(flow.carry, dynamic=False)

        def compiled(states: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
            for step in range(case.steps):
                states, places = one_step(states, places, case.dt, 1, None if noise is None else noise[step][None])
            return states, places

        calls["`torch.compile`"] = partial(compiled, states, places)
        calls["`torch.compile` with its gradient"] = partial(with_gradient, compiled, states, places)
    return calls


def median_seconds(calls: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The calls take turns, so that a machine that drifts slows them alike. Those in torch are slow, and take fewer."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for round in range(ROUNDS + 1):
        for name, call in calls.items():
            if "torch" in name and round > 3:
                continue
            started = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - started)
    return {name: torch.tensor(times[1:]).median().item() for name, times in seconds.items()}


def long_gradient() -> None:
    flow, states, places, _ = make_inputs(LONG)
    carry = partial(flow.carry, dt=LONG.dt, steps=LONG.steps)
    calls = {"plain": partial(carry, states, places), "gradient": partial(with_gradient, carry, states, places)}
    clock = []
    for call in [calls["gradient"], *calls.values()]:
        call()
        clock.append(time.perf_counter())
    ratio = (clock[2] - clock[1]) / (clock[1] - clock[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(
        f"The gradient over {LONG.steps} steps of {LONG.states} qg states: {ratio:.1f} runs, and {peak:.2f} GB in all."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile, which takes minutes")
    parser.add_argument("--long", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.long:
        long_gradient()
        return
    # A new process starts with its parent's peak of memory, so this comes first.
    subprocess.run([sys.executable, __file__, "--long"], check=True)
    columns = [median_seconds(contenders(case, not arguments.no_compile)) for case in CASES]
    titles = [f"`{case.flow}`, {case.states} states, {case.steps} steps, {str(case.dtype)[6:]}" for case in CASES]
    print(f"\n| | {' | '.join(titles)} |\n|---|{'--:|' * len(CASES)}")
    print("| the kernel, in ms |", " | ".join(f"{1e3 * column['the kernel']:.1f}" for column in columns), "|")
    for name in list(columns[0])[1:]:
        print(f"| {name} |", " | ".join(f"{column[name] / column['the kernel']:.2f}" for column in columns), "|")


if __name__ == "__main__":
    main()
