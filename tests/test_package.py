import pydoc
import sys

import pytest

import lagtorch


def test_help_and_a_star_import_work_without_the_extras(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("lagtorch.drifters")]:
        monkeypatch.delitem(sys.modules, name)
    for name in ("xarray", "netCDF4", "pyproj", "zarr"):
        monkeypatch.setitem(sys.modules, name, None)
    names = {}
    exec("from lagtorch import *", names)
    assert "run_benchmark" in pydoc.render_doc(lagtorch)
    with pytest.raises(lagtorch.LagtorchError, match=r"pip install 'lagtorch\[drifters\]'"):
        names["assimilate_tracks"]("tracks.csv")


def test_a_misspelt_name_or_keyword_gets_its_nearest_match():
    with pytest.raises(AttributeError, match="Did you mean run_filter?"):
        lagtorch.run_filtre  # noqa: B018
    with pytest.raises(lagtorch.LagtorchError, match="Did you mean fix_interval?"):
        lagtorch.simulate("gb", fix_intervall=0.1)
    with pytest.raises(lagtorch.LagtorchError, match="Did you mean device?"):
        lagtorch.run_filter("exact", None, devise="cpu")
    with pytest.raises(lagtorch.LagtorchError, match="Did you mean members?"):
        lagtorch.make_filter("enkbf", member=3)
