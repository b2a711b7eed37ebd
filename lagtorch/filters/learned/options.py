"""The checks that the filters which learn a model have in common."""

from lagtorch.errors import LagtorchError, require_count, require_positive
from lagtorch.filters.base import AnyFilter, Given, basis_of
from lagtorch.flows.basis import Basis


def check_options(max_wavenumber: int | None, interval: float, rounds: int) -> None:
    """Refuse options of learning that cannot work."""
    if max_wavenumber is not None:
        require_count("max_wavenumber", max_wavenumber)
    require_positive("interval", interval)
    require_count("rounds", rounds, 0)


def check_saved_modes(saved: Basis, filter: AnyFilter, flow: Given) -> None:
    """Refuse a saved model whose modes are not those that the filter would learn on this flow."""
    basis = basis_of(flow)
    if basis is not None and saved != filter.modes(basis):
        raise LagtorchError(
            "its saved model has other modes: it was learned on another flow, with another max_wavenumber, or by "
            "another filter."
        )
