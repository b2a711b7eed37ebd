"""Refuses work that cannot fit in memory, or that would never end, before any of it is begun."""

from lagtorch import machine
from lagtorch.errors import LagtorchError

# Either takes an ensemble filter hours for one seed, and is thousands of times the work of a published experiment.
_MOST_STEPS = 10**9
_MOST_STEPPED_NUMBERS = 10**11


def require_memory(what: str, needed: float, advice: str, device: str = "cpu") -> None:
    """Refuse arrays that are larger than the free memory.

    Args:
        what: The subject of the message, such as "Simulating 1,000 seeds".
        needed: The bytes that are about to be asked for.
        advice: Which settings to change, as a sentence with no full stop.
        device: Where the arrays would be.
    """
    free = machine.available_memory(device)
    if needed > free:
        raise too_large(what, needed, free, advice, device)


def too_large(what: str, needed: float, free: float, advice: str, device: str, jobs: int = 1) -> LagtorchError:
    """Make the error of `require_memory`. `free` is the share of each of the `jobs` that run at once."""
    kind = "memory" if device == "cpu" else "GPU memory"
    share = f" for each of {jobs} jobs" if jobs > 1 else ""
    return LagtorchError(
        f"{what} needs about {needed / 1e9:,.1f} GB of {kind}, and {free / 1e9:.1f} GB are free{share}. {advice}."
    )


def require_steps(what: str, steps: float, size: int, advice: str) -> None:
    """Refuse too many `steps` of one run's state of `size` coefficients. The rest is as in `require_memory`."""
    most = min(_MOST_STEPS, _MOST_STEPPED_NUMBERS / max(size, 1))
    if steps > most:
        raise LagtorchError(
            f"{what} would take {steps:.2g} steps, and the limit for a state of {size:,} coefficients is {most:.2g}. "
            f"{advice}."
        )
