import numpy as np
import polars as pl
import pytest

from benchmarks.paper import ours, published
from benchmarks.paper.__main__ import main
from benchmarks.paper.cache import cached
from benchmarks.paper.designs import crime_sites


@pytest.fixture
def crime_file(tmp_path):
    """Laid out as the UCI file is: a code, features (one with gaps), another crime figure, the outcome."""
    rng = np.random.default_rng(0)
    state = np.repeat(["AA", "BB", "CC", "DD"], [90, 80, 70, 20])
    x = rng.normal(size=(len(state), 3))
    y = x @ [3, -2, 0] + rng.normal(size=len(state))
    columns = {"state": state, "fold": y, "population": x[:, 0], "income": x[:, 1], "area": x[:, 2]}
    columns |= {"police": ["?", *map(str, y[1:])], "murders": y, "ViolentCrimesPerPop": y}
    pl.DataFrame(columns).write_csv(tmp_path / "crime.csv")
    return tmp_path / "crime.csv"


def rows_of(markdown):
    cells = [line.strip("| ").split(" | ") for line in markdown.splitlines() if line.startswith("|")]
    return {row[0]: row[1:] for row in cells[2:]}


def test_quick_mode_measures_every_table(crime_file, capsys):
    main(["--quick", "--crime", str(crime_file)])
    *recovery, selection, crime, scores = map(rows_of, capsys.readouterr().out.split("###")[1:])
    for rows, paper in zip(recovery, published.RECOVERY.values(), strict=True):
        assert set(paper) < set(rows)
        assert float(rows["default, K=7"][0]) < float(rows["Lasso"][0]) < 1
    assert list(selection) == ["0", "0.25", "0.5"]
    assert all(float(crime[method][-1]) > 0.7 for method in published.CRIME)
    assert len(scores) == 1


@pytest.mark.parametrize("shift", published.SELECTION)
def test_the_ranking_puts_the_similar_sources_before_the_spiked_at_full_size(shift):
    assert all(ours.selection(shift, seed, False, "gaussian")["contrast ranking"] for seed in (1_000, 1_001))


def test_the_crime_study_takes_the_largest_states_in_turn_and_no_column_that_gives_the_outcome_away(crime_file):
    train, test, sources = crime_sites(crime_file, seed=1)
    assert [sample.x.shape for sample in (train, test, *sources)] == [(40, 3), (40, 3), (70, 3), (90, 3)]
    assert not set(train.y) & set(test.y)


def test_a_cached_run_is_reused_only_for_a_file_with_the_same_content(tmp_path):
    calls, table = [], tmp_path / "table"

    def length(path):
        calls.append(path)
        return {"length": len(path.read_text())}

    table.write_text("ab")
    assert [cached(tmp_path / "runs", length, table) for _ in range(2)] == [{"length": 2}] * 2
    assert len(calls) == 1
    (other := tmp_path / "other").write_text("abc")
    assert cached(tmp_path / "runs", length, other) == {"length": 3}
