"""Working with the libraries that read the formats, which are an optional extra."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lagtorch.errors import LagtorchError
from lagtorch.tables.files import File


@contextmanager
def reading(file: File, format_name: str) -> Iterator[None]:
    """Turn a missing library, and whatever a library raises about a file, into one line that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles, variables and metadata that play no part here
            yield
    except LagtorchError:
        raise
    except ImportError as error:
        library = (error.name or "a library").partition(".")[0]
        raise LagtorchError(
            f"Reading {file.path} needs {library}. Install it: pip install 'lagtorch[drifters]'"
        ) from None
    except Exception as error:  # each library and codec has its own errors
        cause = (error.strerror if isinstance(error, OSError) else None) or str(error).strip() or type(error).__name__
        raise LagtorchError(
            f"{file.path} is truncated, damaged or not {format_name} ({cause.splitlines()[0][:120]}). "
            "Copy or write it again."
        ) from None
