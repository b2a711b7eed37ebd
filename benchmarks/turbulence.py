"""Time a cycle of `denkf` on `qg` beside a plain eager torch version, and check how the cost grows.

python benchmarks/turbulence.py            # the cycle, on one core and on two
python benchmarks/turbulence.py --scaling  # ten times the members, and ten times the duration
"""

import argparse
import json
import math
import resource
import subprocess
import sys
import time

import numpy as np
import torch
from torch import Tensor

import lagtorch
from lagtorch.filters.runner import Run, make_context
from lagtorch.parallel import limited_threads, map_in_threads
from lagtorch.runtime import Runtime
from lagtorch.streams import Streams

OPTIONS = {"members": 40, "radius": 1.6, "inflation": 1.025}
TRACERS = 128
SEED = 1000
SIDE = 64


def periodic(offset: Tensor) -> Tensor:
    return (offset + math.pi) % math.tau - math.pi


def taper(first: Tensor, second: Tensor) -> Tensor:
    """Gaspari and Cohn's function of the distance between each of two sets of places."""
    r = periodic(first[:, None] - second).norm(dim=-1) * 2 / OPTIONS["radius"]
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return torch.where(r < 1, near, far * (r < 2))


class PlainDEnKF:
    """The filter as one would first write it: all members in one batch, `rfft2` on the whole grid, in float32."""

    def __init__(self, flow: lagtorch.Flow, members: Tensor, tracks: lagtorch.Tracks) -> None:
        self.flow = flow
        self.fixes = tracks.positions[0].float()
        self.variance = tracks.noise**2 * tracks.dt + 2 * tracks.error**2
        self.dt = flow.protocol.dt
        self.steps = round(tracks.dt / self.dt)
        self.kx = torch.arange(SIDE // 2 + 1.0)
        self.ky = torch.fft.fftfreq(SIDE, 1 / SIDE)[:, None]
        self.squares = self.kx**2 + self.ky**2
        self.kept = (self.kx <= flow.max_wavenumber) & (self.ky.abs() <= flow.max_wavenumber) & (self.squares > 0)
        self.coupling = flow.deformation_wavenumber**2 / 2
        self.inverse = self.kept / (self.squares * (self.squares + 2 * self.coupling)).clamp(min=1)
        self.decay = torch.exp(-self.dt / 2 * flow.viscosity * self.squares**flow.viscosity_order)
        self.speed = flow.shear * torch.tensor([1.0, -1.0])[:, None, None]
        self.drag = flow.drag * torch.tensor([0.0, 1.0])[:, None, None]
        y, x = torch.meshgrid(*[torch.arange(SIDE) * math.tau / SIDE] * 2, indexing="ij")
        self.points = torch.stack([x.flatten(), y.flatten()], 1)
        self.height = torch.fft.rfft2(torch.stack([0 * x, flow.topography * (x.cos() + 2 * (2 * y).cos())]))
        self.psi = flow.streamfunction(members, SIDE)

    def invert(self, q: Tensor) -> Tensor:
        relative = q - self.height
        return -((self.squares + self.coupling) * relative + self.coupling * relative.flip(1)) * self.inverse

    def slope(self, q: Tensor) -> Tensor:
        psi = self.invert(q)
        u, v, grid_q = (torch.fft.irfft2(field) for field in (-1j * self.ky * psi, 1j * self.kx * psi, q))
        advection = 1j * self.kx * torch.fft.rfft2(u * grid_q) + 1j * self.ky * torch.fft.rfft2(v * grid_q)
        linear = 1j * self.kx * (self.speed * q + (self.flow.beta + 2 * self.coupling * self.speed) * psi)
        return (self.drag * self.squares * psi - advection - linear) * self.kept

    def step(self, q: Tensor) -> Tensor:
        dt = self.dt
        decay = self.decay
        first = self.slope(q)
        second = self.slope(decay * (q + dt / 2 * first))
        third = self.slope(decay * q + dt / 2 * second)
        fourth = self.slope(decay * (decay * q + dt * third))
        return decay * (decay * (q + dt / 6 * first) + dt / 3 * (second + third)) + dt / 6 * fourth

    def velocity(self, q: Tensor, places: Tensor) -> Tensor:
        """Sum the upper layer's series at the places `[E, L, 2]`, one axis after the other."""
        rows = self.ky[:, 0].abs() <= self.flow.max_wavenumber
        kx = self.kx[: self.flow.max_wavenumber + 1]
        ky = self.ky[rows, 0]
        psi = self.invert(q)[:, 0, rows, : len(kx)] * (1 + (kx > 0)) / SIDE**2
        along_x = torch.exp(1j * places[..., :1] * kx)
        along_y = torch.exp(1j * places[..., 1:] * ky)
        u = ((-1j * ky * along_y) @ psi * along_x).real.sum(-1)
        v = (along_y @ psi * (1j * kx * along_x)).real.sum(-1)
        return torch.stack([u, v], -1)

    def cycle(self, index: int) -> None:
        """Forecast from fix `index` to the next, and analyse there."""
        start, end = self.fixes[index : index + 2]
        psi = torch.fft.rfft2(self.psi) * self.kept
        q = self.coupling * (psi.flip(1) - psi) - self.squares * psi + self.height
        places = start.expand(len(q), -1, -1)
        for _ in range(self.steps):
            before = self.velocity(q, places)
            q = self.step(q)
            places = places + self.dt / 2 * (before + self.velocity(q, places + self.dt * before))

        members = torch.fft.irfft2(self.invert(q)).flatten(1)
        predicted = (places - start).flatten(1)
        anomalies = OPTIONS["inflation"] * (members - members.mean(0))
        spread = OPTIONS["inflation"] * (predicted - predicted.mean(0))
        sites = ((start + end) / 2).repeat_interleave(2, 0)
        error = (len(q) - 1) * self.variance * torch.eye(len(sites))
        covariance = spread.T @ spread * taper(sites, sites) + error
        cross = spread.T @ anomalies * taper(sites[::2], self.points).repeat(1, 2).repeat_interleave(2, 0)
        innovations = (end - start).flatten() - predicted.mean(0) - spread / 2
        analysed = members.mean(0) + anomalies + torch.linalg.solve(covariance, innovations.T).T @ cross
        self.psi = analysed.reshape(self.psi.shape)


def time_plain(twin: lagtorch.Twin, cycles: int) -> tuple[float, Tensor]:
    """Give the median time of a cycle, and the last mean."""
    flow = twin.problem.flow
    members = flow.prior(Streams.for_seeds([SEED], torch.device("cpu"), torch.float32), OPTIONS["members"])[0]
    plain = PlainDEnKF(flow, members, twin.tracks)
    clock = [time.perf_counter()]
    with limited_threads(1):
        for index in range(cycles):
            plain.cycle(index)
            clock.append(time.perf_counter())
    return np.median(np.diff(clock)), flow.from_streamfunction(plain.psi.mean(0))


def time_ours(twin: lagtorch.Twin, cycles: int, backend: str, threads: int, runs: int = 1) -> tuple[float, Tensor]:
    """The same for `denkf`, from the same members. Several `runs` go side by side, as the seeds of an experiment do."""
    filter = lagtorch.make_filter("denkf", **OPTIONS)
    runtime = Runtime("cpu", "float32", backend, threads)

    def time_run(*_: object) -> tuple[float, Tensor]:
        run = Run(filter, make_context(filter, twin.problem.flow, twin.tracks, [SEED], runtime))
        clock = []
        for snapshot in run.snapshots(twin.tracks.times.numpy()[: cycles + 1]):
            clock.append(time.perf_counter())
            mean = snapshot.estimate.mean[0]
        return np.median(np.diff(clock)) / runs, mean

    return map_in_threads(time_run, range(runs), threads)[0]


@torch.no_grad()
def compare_cycles(cycles: int) -> None:
    twin = lagtorch.simulate("qg", TRACERS, seed=SEED, duration=4)
    steps = round(float(twin.tracks.times[cycles]) / twin.problem.dt)
    truth = twin.states_at(np.array([steps]))[0, 0]
    timings = {
        "plain eager torch, one core": time_plain(twin, cycles),
        "denkf, backend=torch, one core": time_ours(twin, cycles, "torch", 1),
        "denkf, one core": time_ours(twin, cycles, "fused", 1),
        "denkf, two cores that share one seed": time_ours(twin, cycles, "fused", 2),
        "denkf, two cores with a seed each": time_ours(twin, cycles, "fused", 2, runs=2),
    }
    slowest, _ = timings["plain eager torch, one core"]
    print(f"| | seconds a cycle | speed-up | relative error after {cycles} cycles |\n|---|---|---|---|")
    for name, (seconds, mean) in timings.items():
        print(f"| {name} | {seconds:.3f} | {slowest / seconds:.1f} | {(mean - truth).norm() / truth.norm():.2f} |")


def measure_run(members: int, duration: float) -> None:
    """Print the processor time and the peak memory of one whole run: the truth, the filter and the scores."""
    filters = {"denkf": lagtorch.make_filter("denkf", **OPTIONS | {"members": members})}
    started = time.process_time()
    lagtorch.run_benchmark(
        "qg", filters, tracers=TRACERS, seed=SEED, seeds=1, duration=duration, dtype="float32", threads=1
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(json.dumps([time.process_time() - started, peak]))


def compare_sizes() -> None:
    print("| members | duration | seconds | times the first | peak GB |\n|---|---|---|---|---|")
    first = None
    for members, duration in ((20, 4), (200, 4), (20, 40)):
        command = [sys.executable, __file__, "--one", str(members), str(duration)]
        seconds, peak = json.loads(subprocess.check_output(command).splitlines()[-1])
        first = first or seconds
        print(f"| {members} | {duration} | {seconds:.0f} | {seconds / first:.1f} | {peak:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--one", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        measure_run(*arguments.one)
    elif arguments.scaling:
        compare_sizes()
    else:
        compare_cycles(20)


if __name__ == "__main__":
    main()
