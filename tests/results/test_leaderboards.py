import math
import shutil
from dataclasses import replace

import pytest

from lagtorch.results.display.ranked import ranked_table
from lagtorch.results.leaderboards import seeds_table, summary_table, write_leaderboards, write_rows
from lagtorch.results.load import load_leaderboard
from lagtorch.results.ranking import ranked_tables
from tests.results.boards import PUBLISHED, VERSION_1, WITH_SPLIT, read_csv, results, stored


def ranks(records):
    table = summary_table(records)
    return list(zip(table["filter"], table["rank"].fillna(0), strict=True))


def test_a_summary_holds_means_and_t_intervals(tmp_path):
    summary, seeds = write_leaderboards(stored(tmp_path, results("lsm", [1.0, 2.0, 3.0, 6.0], looks_ahead=True)))[
        "regime2"
    ]
    assert (summary, seeds) == (tmp_path / "leaderboards/regime2.csv", tmp_path / "leaderboards/regime2.seeds.csv")
    (line,) = read_csv(summary)
    assert ",".join(line.values()).startswith("regime2,default,6,test,1,lsm,default,modes,true,true,4,0,3,")
    assert float(line["rmse_ci"]) == pytest.approx(3.182446 * math.sqrt(14 / 3) / 2)
    assert (line["nees"], line["nees_ci"], line["seconds"]) == ("", "", "1.5")
    assert [(line["seed"], line["truth"], line["rmse"]) for line in read_csv(seeds)][2:] == [
        ("2", "t2", "3"),
        ("3", "t3", "6"),
    ]


def test_the_columns_of_version_1_are_all_still_written_in_order(tmp_path):
    store = stored(tmp_path, results("lsm", [0.3], scores={"rmse_u": 0.2}))
    for path in write_leaderboards(store)["regime2"]:
        promised = list(read_csv(VERSION_1 / path.name)[0])
        assert [column for column in read_csv(path)[0] if column in promised] == promised


def test_rows_are_ranked_on_the_seeds_they_share():
    records = results("more_seeds", [0.30, 0.30, 0.9, 0.9]) + results("fewer_seeds", [0.35, 0.35])
    assert ranks(records) == [("more_seeds", 1), ("fewer_seeds", 2)]


def test_rows_that_share_no_seed_are_ranked_on_their_means():
    assert ranks(results("a", [0.5, 0.5]) + results("b", [0.4, 0.4], first_seed=7)) == [("b", 1), ("a", 2)]


def test_unfinished_rows_come_last_and_smoothers_and_wholly_failed_rows_have_no_rank():
    records = results("smoother", [0.1, 0.1], causal=False) + results("broken", ["failed", "failed"], truth="")
    records += results("unstable", [0.01, "diverged"]) + results("poor", [0.9, 0.9])
    assert ranks(records) == [("poor", 1), ("unstable", 2), ("broken", 0), ("smoother", 0)]
    summary = summary_table(records)
    assert summary["diverged"].tolist() == [0, 1, 2, 0]
    assert summary.loc[1, "rmse"] == 0.01 and math.isnan(summary.loc[1, "rmse_ci"])
    assert seeds_table(records)["status"].tolist()[:2] == ["failed", "failed"]


def test_a_diverged_seed_adds_no_score():
    first, second = results("a", [0.2, 1e30])
    assert summary_table([first, replace(second, status="diverged")])["rmse"].tolist() == [0.2]


def test_equal_scores_share_a_rank():
    assert ranks(results("a", [0.3]) + results("b", [0.3]) + results("c", [0.4])) == [("a", 1), ("b", 1), ("c", 3)]


def test_each_setting_and_tracer_count_is_ranked_apart():
    records = results("a", [0.1], tracers=12) + results("b", [0.3], setting="amplitude=2") + results("c", [0.5])
    assert ranks(records) == [("c", 1), ("a", 1), ("b", 1)]


def test_separate_runs_add_up(tmp_path):
    write_leaderboards(stored(tmp_path, results("a", [0.3, 0.4])))
    later = results("a", [0.5], first_seed=2) + results("a", [0.2], options="members=9")
    written = write_leaderboards(stored(tmp_path, later + results("a", [0.2], experiment="gb")))
    assert [(line["options"], line["seeds"]) for line in read_csv(written["regime2"][0])] == [
        ("members=9", "1"),
        ("default", "3"),
    ]
    assert len(read_csv(written["gb"][1])) == 1


def test_tables_of_outdated_results_go_and_other_files_stay(tmp_path):
    store = stored(tmp_path, results("a", [0.3]))
    write_leaderboards(store)
    (tmp_path / "leaderboards/mine.csv").write_text("kept")
    store.review(lambda record: False)
    assert write_leaderboards(store) == {}
    assert [path.name for path in (tmp_path / "leaderboards").iterdir()] == ["mine.csv"]


@pytest.mark.parametrize("name", ["=cmd", "+a", "-b", "@c"])
def test_names_stay_text_and_read_back(tmp_path, name):
    for path in write_leaderboards(stored(tmp_path, results(name, [0.3], options=name)))["regime2"]:
        assert read_csv(path)[0]["filter"] == read_csv(path)[0]["options"] == f"'{name}"
        assert load_leaderboard(path).rows[0].key[3:5] == (name, name)


def test_tuning_and_test_seeds_share_neither_mean_nor_rank():
    records = results("a", [0.18, 0.18]) + results("a", [0.5], first_seed=1000) + results("b", [0.1], first_seed=1000)
    assert summary_table(records)[["split", "filter", "rank", "rmse"]].to_numpy().tolist() == [
        ["test", "a", 1, 0.18],
        ["tuning", "b", 1, 0.1],
        ["tuning", "a", 2, 0.5],
    ]
    assert seeds_table(records)["split"].tolist() == ["test", "test", "tuning", "tuning"]


def test_files_of_release_0_1_gain_the_new_columns_and_lose_nothing(tmp_path):
    for path in write_rows(load_leaderboard(VERSION_1).rows, tmp_path)["regime2"]:
        for old, new in zip(read_csv(VERSION_1 / path.name), read_csv(path), strict=True):
            changed = {name for name in old if new[name] != old[name]}
            # An interval's tenth digit depends on the version of SciPy.
            for name in [name for name in changed if name.endswith("_ci")]:
                assert float(new[name]) == pytest.approx(float(old[name]), rel=2e-9)
                changed.remove(name)
            assert changed == ({"rank"} if old.get("diverged") == "4" else set())
            assert new["split"] == "test"
    marks = {line["filter"]: line["looks_ahead"] for line in read_csv(tmp_path / "regime2.csv")}
    assert marks == {"enkbf": "false", "lsm": "true", "smoother": "true", "'=mine": ""}


def test_files_of_release_0_2_gain_columns_at_the_end_and_keep_every_byte(tmp_path):
    for path in write_rows(load_leaderboard(WITH_SPLIT).rows, tmp_path)["qg"]:
        old = (WITH_SPLIT / path.name).read_bytes().splitlines()
        assert all(
            line.startswith(start + b",") for start, line in zip(old, path.read_bytes().splitlines(), strict=True)
        )


def marks(path):
    rows = [row for table in ranked_tables(load_leaderboard(path).rows).values() for row in table]
    return {row.key: (row.rank, row.causal, row.looks_ahead) for row in rows}


def test_a_file_of_seeds_alone_gives_the_ranks_and_marks_of_any_filter(tmp_path):
    records = results("my_smoother", [0.1], causal=False, looks_ahead=True) + results("lsm", [0.3], looks_ahead=False)
    summary, seeds = write_leaderboards(stored(tmp_path, records))["regime2"]
    together = marks(seeds)
    summary.unlink()
    assert marks(seeds) == together and set(together.values()) == {(None, False, True), (1, True, False)}


@pytest.mark.parametrize("seeds", sorted(PUBLISHED.glob("*.seeds.csv")), ids=lambda path: path.name)
def test_a_published_file_of_seeds_alone_gives_the_ranks_and_marks_of_its_summary(tmp_path, seeds):
    assert marks(shutil.copy(seeds, tmp_path)) == marks(seeds)


@pytest.mark.parametrize("name", ["regime2.csv", "regime2.seeds.csv", "."])
def test_a_mean_in_which_release_0_1_pooled_tuning_seeds_is_taken_apart(tmp_path, name):
    (tmp_path / "regime2.csv").write_text("experiment,tracers,filter,knows,seeds,rmse\nregime2,6,a,modes,3,0.3\n")
    seeds = "".join(f"regime2,6,a,{seed},{rmse}\n" for seed, rmse in {0: 0.1, 1: 0.3, 1000: 0.5}.items())
    (tmp_path / "regime2.seeds.csv").write_text("experiment,tracers,filter,seed,rmse\n" + seeds)
    rows = load_leaderboard(tmp_path / name).rows
    assert {(row.key.split, row.knows, row.means["rmse"].mean) for row in rows} == {
        ("test", "modes", 0.2),
        ("tuning", "modes", 0.5),
    }


def test_model_runs_go_through_both_files_to_the_table_and_are_empty_unless_every_seed_has_them(tmp_path):
    records = results("denkf", [0.3, "diverged", 0.4], model_runs=128.0) + results("lsm", [0.5, 0.6])
    records += results("mixed", [0.7]) + results("mixed", [0.8], first_seed=1, model_runs=40.0)
    summary, seeds = write_leaderboards(stored(tmp_path, records))["regime2"]
    assert [line["model_runs"] for line in read_csv(summary)] == ["", "", "128"]
    for path in (summary, seeds):
        rows = load_leaderboard(path).rows
        assert {row.key.filter: row.model_runs for row in rows} == {"denkf": 128, "lsm": None, "mixed": None}
        assert ranked_table(rows).columns["model_runs"] == ["128" if row.model_runs else "" for row in rows]
    assert {row.model_runs for row in load_leaderboard(VERSION_1).rows} == {None}
