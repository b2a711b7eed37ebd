"""Stores of invented results with known answers, for testing figures without running a filter."""

import itertools

import numpy as np

from lagtorch.results.store import Record, Store

FRAMES = 40
_clock = itertools.count()


def basis(kind):
    """The stored arrays of a small "layered", "balanced", "waves" or "two layers" basis."""
    if kind == "layered":
        wavenumbers, kinds, mean_axes = np.array([[1, 0], [2, 0]]), ["shear"] * 2, [0]
    else:
        wavenumbers, kinds, mean_axes = np.array([[1, 0], [0, 1], [1, 1], [2, -1]]), ["balanced"] * 4, []
    vectors = 1j * wavenumbers[:, ::-1] * [-1, 1]
    if kind == "waves":
        vectors = np.concatenate([vectors, wavenumbers + 0j, -wavenumbers + 0j])
        wavenumbers, kinds = np.tile(wavenumbers, (3, 1)), kinds + ["gravity+"] * 4 + ["gravity-"] * 4
    arrays = {"wavenumbers": wavenumbers, "vectors": vectors, "kinds": kinds, "mean_axes": np.array(mean_axes, int)}
    if kind == "two layers":
        arrays |= {"wavenumbers": np.tile(wavenumbers, (2, 1)), "vectors": np.tile(vectors, (2, 1))}
        arrays |= {"kinds": ["upper"] * 4 + ["lower"] * 4, "layers": np.arange(2).repeat(4)}
    return {f"basis_{name}": np.asarray(array) for name, array in arrays.items()}


def parameters(count, scale=1.0):
    ramp = scale * np.arange(1.0, count + 1)
    return {"damping": ramp, "sigma": ramp, "frequency": -ramp, "forcing": 0j * ramp, "energy": 1 / ramp}


def truth(kind, tracers):
    arrays, generator = basis(kind), np.random.default_rng(0)
    count = len(arrays["basis_kinds"])
    size = 2 * count + len(arrays["basis_mean_axes"])
    times = 0.1 * np.arange(1, 3 * FRAMES + 1)
    states = np.sin(np.outer(times, np.linspace(0.7, 2.0, size)) + np.arange(size))
    probes = np.array({"layered": [0, 1], "balanced": [0, 2], "waves": [0, 8], "two layers": [0, 8]}[kind])
    window = slice(FRAMES, 2 * FRAMES)
    return arrays | {
        **(parameters(count) if kind != "layered" else {"energy": 1 / np.arange(1.0, count + 1)}),
        "probes": probes,
        "times": times,
        "probe_states": states[:, probes],
        "window_times": times[window],
        "window_states": states[window],
        "window_positions": (generator.uniform(0, 7, (tracers, 2)) + times[window, None, None]) % (2 * np.pi),
    }


def put(
    store: Store,
    name,
    rmse,
    *,
    kind="layered",
    tracers=6,
    statuses=("ok", "ok"),
    learned=False,
    first_seed=0,
    series=(),
    **fields,
):
    """A row whose two seeds score `rmse` ∓ 0.01, and whose estimate is (1 − `rmse`) times the truth."""
    true = truth(kind, tracers)
    mean = (1 - rmse) * true["window_states"]
    detail = basis(kind) | {"window_mean": mean, "probe_mean": mean[:, true["probes"]]}
    detail["probe_std"] = np.full_like(detail["probe_mean"], 0.25)
    series = {"pit": np.full(20, 0.05), "scored_times": np.array([3.0, 4.0]), **dict(series)}
    if learned:
        detail |= parameters(len(true["basis_kinds"]), scale=2.0)
        series |= {"error_d": np.array([0.9, 0.5, 0.4]), "error_sigma": np.array([0.8, 0.3, 0.2])}
    for seed, status in enumerate(statuses):
        error = rmse + 0.02 * seed - 0.01
        series |= {"error_by_time": np.full(2, error), "spread_by_time": np.full(2, 0.1)}
        scores = {"rmse": error, "corr": 1 - error / 2, "rmse_u": error / 2, "corr_u": 1 - error / 4}
        scores |= {"crps": error / 2, "spread_skill": 0.9, "signal": 3.0, "dispersion": 1 + 7 * np.log(tracers)}
        values = {
            "experiment": "toy",
            "setting": "default",
            "options": "default",
            "knows": "nothing" if learned else "equations",
            "causal": True,
            "seconds": 1 / rmse,
            "created": f"2026-01-01T00:00:00.{next(_clock):06d}",
            "command": "python -m lagtorch +experiment=toy",
            "provenance": {"versions": {"torch": "9.8.7"}, "cwd": "/private"},
            "error": "RuntimeError: <b>broken</b>" if status == "failed" else None,
        }
        record = Record(
            **values | fields,
            filter=name,
            tracers=tracers,
            seed=first_seed + seed,
            status=status,
            truth=f"{kind}-{tracers}-{first_seed + seed}",
            code="code",
            scores=scores if status == "ok" else {},
        )
        store.put(record, {} if status != "ok" else series if seed else series | detail)
        if seed == 0:
            store.put_truth(record.truth, true)
