"""What a user gives as `initial`: its check, and its translation into what each kind of filter starts from."""

import numpy as np
import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.estimates import CycledEnsemble, Ensemble, Estimate, check_spread, map_fields
from lagtorch.tracers.tracks import Numbers, as_numbers

Initial = Estimate | Ensemble


def read_initial(given: Initial | Numbers, batch: int, size: int, members: float) -> Initial:
    """Check a start, and give it as float64 tensors on the CPU with a batch axis. Gradients still reach what was given.

    Args:
        given: An estimate, or an array of means or of members. The batch axis may be left out.
        batch: The number of runs, B.
        size: The number of coefficients in the filter's state, or 0 if that is not known.
        members: The size of the filter's ensemble. It tells a table of members from one of means.
    """
    if not isinstance(given, Initial):
        given = _from_array(_as_tensor("initial", given), batch, members)
    if isinstance(given, Ensemble):
        return _read_members(given, batch, size)
    mean = _for_each_run("initial's mean", given.mean, batch, [size or "n"])
    shapes = {"covariance": [mean.shape[-1]] * 2, "variance": [mean.shape[-1]]}
    spreads = {
        name: _for_each_run(f"initial's {name}", getattr(given, name), batch, shape)
        for name, shape in shapes.items()
        if getattr(given, name) is not None
    }
    estimate = Estimate(mean, **spreads)
    for run in range(batch):
        check_spread("initial", map_fields(torch.detach, estimate).select(run))
    return estimate


def _from_array(array: Tensor, batch: int, members: float) -> Initial:
    if array.ndim != 2:
        return Estimate(array) if array.ndim < 2 else Ensemble(array)
    could_be_means = len(array) in (1, batch)
    could_be_members = len(array) == members
    if could_be_means != could_be_members:
        return Estimate(array) if could_be_means else Ensemble(array)
    count = f"the filter's {members:g} members" if np.isfinite(members) else "the members of this filter"
    either, other = ("either", "or") if could_be_means else ("neither", "nor")
    raise LagtorchError(
        f"initial has {len(array)} rows, which can be {either} the means of {batch} run(s) {other} {count}. "
        "Say which they are, with lagtorch.Estimate(means) or lagtorch.Ensemble(members)."
    )


def _read_members(given: Ensemble, batch: int, size: int) -> CycledEnsemble:
    ensemble = CycledEnsemble(_for_each_run("initial's members", given.members, batch, ["E", size or "n"]))
    if ensemble.members.shape[1] < 2:
        raise LagtorchError("initial must have at least 2 members. Give a single state as lagtorch.Estimate(mean).")
    if isinstance(given, CycledEnsemble) and given.parameters:
        ensemble.parameters = {
            name: _for_each_run(f"initial's {name}", values, batch, list(values.shape[1:]))
            for name, values in given.parameters.items()
        }
    return ensemble


def _as_tensor(name: str, values: Numbers) -> Tensor:
    if not isinstance(values, Tensor | np.ndarray | list | tuple):
        raise LagtorchError(
            f"{name} must be an array, an Estimate or an Ensemble, such as posterior.at(-1), not "
            f"{type(values).__name__}."
        )
    if (
        values.is_complex()
        if isinstance(values, Tensor)
        else isinstance(values, np.ndarray) and np.iscomplexobj(values)
    ):
        raise LagtorchError(f"{name} must be real. A state lists the real and the imaginary part of each mode.")
    return values.to("cpu", torch.float64) if isinstance(values, Tensor) else as_numbers(name, values)


def _for_each_run(name: str, values: Numbers, batch: int, shape: list[int | str] | list[int]) -> Tensor:
    """Give `[B, *shape]`. A letter in the shape stands for any size."""
    given = _as_tensor(name, values)
    tensor = given[None] if given.ndim == len(shape) else given
    fits = tensor.ndim == len(shape) + 1 and len(tensor) in (1, batch)
    sizes = zip(shape, tensor.shape[1:], strict=True)
    if not fits or any(isinstance(wanted, int) and wanted != found for wanted, found in sizes):
        one = ", ".join(map(str, shape))
        raise LagtorchError(
            f"{name} must be [{one}] or [{batch}, {one}] to fit these tracks and the filter's modes, not "
            f"{list(given.shape)}."
        )
    is_finite = tensor.isfinite().flatten(1).all(1)
    if not is_finite.all():
        raise LagtorchError(f"{name} must be finite, and run {int(is_finite.int().argmin())} has NaN or infinity.")
    return tensor.expand(batch, *tensor.shape[1:])


def copy_of_runs(initial: Initial, runs: slice, device: torch.device, dtype: torch.dtype) -> Initial:
    """Copy the start of some runs, so that no filter can write over what the user gave."""

    def copied(tensor: Tensor) -> Tensor:
        return tensor[runs].to(device, dtype, copy=True, memory_format=torch.contiguous_format)

    part = map_fields(copied, initial)
    if isinstance(part, CycledEnsemble) and isinstance(initial, CycledEnsemble) and initial.parameters:
        part.parameters = {name: copied(values) for name, values in initial.parameters.items()}
    return part


def needs_gradient(initial: Initial | None) -> bool:
    """Say whether gradients are to reach the start."""
    return torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in initial or ())


def in_form_of(own: Estimate, initial: Initial) -> Estimate:
    """Put the given mean and spread in place of a filter's own. The spread takes the form that the filter keeps."""
    given = initial.moments(diagonal=own.covariance is None) if isinstance(initial, Ensemble) else initial
    started = own._replace(mean=given.mean)
    if own.covariance is not None and given.spread is not None:
        return started._replace(covariance=given.spread.diag_embed() if given.covariance is None else given.covariance)
    if own.variance is not None and given.spread is not None:
        variance = given.spread if given.covariance is None else given.covariance.diagonal(0, -2, -1)
        return started._replace(variance=variance.contiguous())
    return started


def draw_anomalies(estimate: Estimate, normals: Tensor) -> Tensor:
    """Turn standard normals `[B, E, n]` into draws about zero with the estimate's covariance or variance."""
    tiny = torch.finfo(normals.dtype).tiny
    if estimate.covariance is None:
        assert estimate.variance is not None
        return normals * estimate.variance.clamp(min=tiny).sqrt()[:, None]
    # The covariance of a small ensemble is singular, and rounding may have left it slightly negative.
    covariance = estimate.covariance.double()
    eigenvalues = torch.linalg.eigvalsh(covariance.detach())
    lift = 2 * (-eigenvalues[:, :1]).clamp(min=0) + 1e-12 * eigenvalues[:, -1:] + tiny
    root = torch.linalg.cholesky(covariance + lift.expand_as(eigenvalues).diag_embed())
    return normals @ root.mT.to(normals)
