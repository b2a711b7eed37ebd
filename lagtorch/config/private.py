"""Everything that lagtorch takes from inside Hydra. pyproject.toml holds Hydra to the 1.3 series for its sake.

Hydra's public entry points do not serve. `hydra.main` parses the command line with a parser that fails on Python 3.14,
and `hydra.compose` needs the one global Hydra, which a user's own Hydra program may hold already.
"""

from collections.abc import Sequence

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery

__all__ = ["COMPLETION_PARSER", "Callbacks", "Hydra", "make_loader"]

# Tab completion reads the typed line with this function, and lagtorch puts its own parser in its place.
COMPLETION_PARSER = "hydra._internal.utils.get_args"


def make_loader(main_folder: str, other_folders: Sequence[str]) -> ConfigLoader:
    """Make a loader that searches the folders as Hydra's `--config-dir` does."""
    search_path = create_config_search_path(main_folder)
    for folder in other_folders:
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    return ConfigLoaderImpl(search_path)
