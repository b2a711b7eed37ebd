"""Which results of releases 0.1 and 0.2 are still right."""

from dataclasses import replace
from pathlib import Path

import pytest

from lagtorch import catalog
from lagtorch.experiments.stored.migrate import migrated
from lagtorch.results.store import Store

RELEASED = Store(Path(__file__).parents[1] / "fixtures" / "results_v2")


def is_kept(filter, flow="gb", rmse=0.5, format_version=2, options=None, **settings):
    record = next(record for record in RELEASED.records() if record.filter == "lsm")
    settings["flow"] = catalog.flow_settings(flow)
    settings["filter"] = catalog.filter_settings(filter) | (options or {})
    changes = {"filter": filter, "scores": {"rmse": rmse}, "format_version": format_version}
    record = replace(record, settings=record.settings | settings | {"flow_name": flow}, **changes)
    return migrated(record, lambda targets: "today").code == "today"


@pytest.mark.parametrize(
    ("filter", "right", "corrected"),
    [
        ("exact", {"rmse": 1.5}, {"rmse": 14_000}),
        ("lsm_ml", {"flow": "gb"}, {"flow": "qg"}),
        ("lsm_swept", {"flow": "regime2"}, {"flow": "qg"}),
        ("lsm", {"flow": "qg"}, {"flow": "qg", "options": {"model": "a.json"}}),
        ("lsm", {"fix_loss": 0.3}, {"fix_loss": 0.999}),
        ("lsm_swept", {"tracer_noise": 0.1}, {"tracer_noise": 0.1, "format_version": 1}),
        ("lsm", {}, {"options": {"_target_": "mine.Filter"}}),
    ],
)
def test_only_what_was_corrected_is_computed_again(filter, right, corrected):
    assert is_kept(filter, **right) and not is_kept(filter, **corrected)
