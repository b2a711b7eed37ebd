"""Python's warnings as plain lines of the log, without the file and the line that raised them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Send warnings to the log until the block ends."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *details: log.warning("Warning: %s", message)
        yield
