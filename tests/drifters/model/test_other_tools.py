"""Parcels and OpenDrift carry a particle in the written field, and a CF checker accepts the file.

These tools are large, so they may live in an environment of their own: name its Python in LAGTORCH_TOOLS_PYTHON.
"""

import os
import subprocess
import sys

import numpy as np
import pyproj
import pytest

from lagtorch import assimilate_tracks
from tests.drifters.model.test_assimilate import sailing

pytestmark = pytest.mark.slow

PARCELS = """
import numpy as np, parcels, xarray as xr

field = xr.open_dataset("velocity.nc")
grid = parcels.convert.copernicusmarine_to_sgrid(fields={"U": field.u, "V": field.v})
fieldset = parcels.FieldSet.from_sgrid_conventions(grid, mesh="spherical")
particles = parcels.ParticleSet(fieldset, x=[LON], y=[LAT], t=[field.time.values[0]])
particles.execute(parcels.kernels.AdvectionRK4, runtime=np.timedelta64(8, "h"), dt=np.timedelta64(20, "m"))
print(particles.x[0], particles.y[0])
"""
OPENDRIFT = """
from datetime import timedelta
from opendrift.models.oceandrift import OceanDrift
from opendrift.readers.reader_netCDF_CF_generic import Reader

reader = Reader("velocity.nc")
model = OceanDrift(loglevel=50)
model.set_config("general:use_auto_landmask", False)
model.set_config("environment:fallback:land_binary_mask", 0)
model.add_reader(reader)
model.seed_elements(lon=LON, lat=LAT, time=reader.start_time)
model.run(duration=timedelta(hours=8), time_step=1200)
print(model.elements.lon[0], model.elements.lat[0])
"""
CHECKER = """
from compliance_checker.runner import CheckSuite, ComplianceChecker

CheckSuite.load_all_available_checkers()
passed, crashed = ComplianceChecker.run_checker("velocity.nc", ["cf:1.10"], 0, "normal")
print(passed and not crashed)
"""


def run_with(package, script, folder):
    python = os.environ.get("LAGTORCH_TOOLS_PYTHON", sys.executable)
    probe = f"import importlib.util, sys; sys.exit(importlib.util.find_spec('{package}') is None)"
    if subprocess.run([python, "-c", probe]).returncode:
        pytest.skip(f"{package} is not installed")
    done = subprocess.run([python, "-c", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("place", [(-30, 45), (179.95, -20)])
@pytest.mark.parametrize(
    ("package", "script"), [("parcels", PARCELS), ("opendrift", OPENDRIFT)], ids=["parcels", "opendrift"]
)
def test_a_particle_follows_the_drifter_that_it_starts_with(tmp_path, package, script, place):
    table = sailing(*place)
    assimilate_tracks(table, grid_type="lonlat", grid=16, holdout=0, threads=1).save(tmp_path)
    drifter = table[table["id"] == "002"]
    start, end = drifter.iloc[0], drifter.iloc[8]
    printed = run_with(package, f"LON, LAT = {start.lon}, {start.lat}\n{script}", tmp_path)
    lon, lat = np.array(printed.split()[-2:], float)
    _, _, missed = pyproj.Geod(ellps="WGS84").inv(lon, lat, end.lon, end.lat)
    assert missed < 100  # metres, after a journey of 8,640


@pytest.mark.parametrize("grid_type", ["plane", "lonlat"])
def test_the_file_follows_the_cf_conventions(tmp_path, grid_type):
    assimilate_tracks(sailing(-30, 45), grid_type=grid_type, grid=4, holdout=0, threads=1).save(tmp_path)
    report = run_with("compliance_checker", CHECKER, tmp_path)
    assert report.split()[-1] == "True", report
