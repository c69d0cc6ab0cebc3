import numpy as np
import pytest

from bistable_dl import InputError
from bistable_dl._cache.csvfile import read_csv
from bistable_dl.results.outputs.accuracy_table import AccuracyTable
from tests.results.builders import planted_run


def cells(table, runs, *keys, value="accuracy"):
    return table.frame(runs).set_index(list(keys))[value].round(6).to_dict()


@pytest.fixture
def widths(tmp_path):
    return [
        planted_run(
            tmp_path, [width + seed, width], seed=seed, settings={"model.hidden": [width, 5]}
        )
        for width in (10, 2, 16)
        for seed in (0, 4)
    ]


def test_seeds_are_averaged_and_numbers_sorted(widths):
    frame = AccuracyTable(rows=["model.hidden.0"]).frame(widths)
    assert frame["model.hidden.0"].tolist() == [2, 10, 16]
    np.testing.assert_allclose(frame["accuracy"], [3 / 20, 11 / 20, 17 / 20])
    assert frame[["seeds", "subjects", "n"]].iloc[0].tolist() == [2, 2, 40]


def test_other_differences_become_columns_and_are_never_averaged(widths):
    table = AccuracyTable(rows="subject", where={"model.hidden.0": [2, 16], "subject": "s2"})
    expected = {("s2", "[2,5]"): 0.1, ("s2", "[16,5]"): 0.8}
    assert cells(table, widths, "subject", "model.hidden") == expected


def test_a_label_row_is_that_class_recall(tmp_path):
    runs = [planted_run(tmp_path, [1, 3], n=4)]
    assert cells(AccuracyTable(rows="label"), runs, "label") == {"left": 0.75, "right": 0.25}


def test_transfer_matrix_has_sources_as_rows(tmp_path):
    runs = [planted_run(tmp_path, [[20, 12], [14, 18]], tags=("source", ["s1", "s2"]))]
    table = AccuracyTable(rows=["source"], columns=["subject"], plot="heatmap")
    paths = table.write(runs, tmp_path / "v1.2")
    assert [path.name[5:] for path in paths] == ["csv", "tex", "txt", "svg", "png"]
    assert r"s1 & 100.0 & 60.0 \\" in paths[1].read_text()
    assert paths[4].read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("plot", ["line", "bar"])
def test_simulated_and_incomplete_results_are_marked_in_every_file(tmp_path, plot):
    runs = [
        planted_run(tmp_path, [12, 14], settings={"data.band": None}, simulated=True),
        planted_run(tmp_path, [16, 18], settings={"data.band": [1, 8]}, simulated=True, missing=1),
    ]
    table = AccuracyTable(rows=["data.band"], columns=["model"], plot=plot)
    csv, tex, _, svg, _ = table.write(runs, tmp_path / "bands")
    marks = read_csv(csv)[["data.band", "simulated", "complete"]].to_numpy().tolist()
    assert marks == [["null", True, True], ["[1,8]", True, False]]
    assert "80.0{*}" in tex.read_text()
    assert "Simulated. {*} Incomplete." in tex.read_text()
    assert "Simulated, incomplete" in svg.read_text()


def test_pooled_scores_and_several_metrics(tmp_path):
    runs = [planted_run(tmp_path, [55, 56], n=56)]
    table = AccuracyTable(metric=["sensitivity", "specificity", "chance_threshold"], pooled=True)
    row = table.frame(runs).iloc[0]
    assert (row["sensitivity"], row["specificity"], row["subjects"]) == (1, 55 / 56, 2)
    assert row["chance_threshold"] == pytest.approx(0.5803, abs=1e-4)  # Sen's table 4, n = 112


def test_the_value_chosen_most_often_stands_beside_the_score(tmp_path):
    details = [{"search": {"chosen": {"model.hidden": h}, "candidates": []}} for h in (10, 14, 14)]
    runs = [planted_run(tmp_path, [10, 12, 14], details=details)]
    paths = AccuracyTable(rows="model", chosen="model.hidden").write(runs, tmp_path / "grid")
    assert "60.0 (14)" in paths[2].read_text()
    by_subject = AccuracyTable(rows="subject", chosen="model.hidden").frame(runs)
    assert by_subject["chosen model.hidden"].tolist() == ["10", "14", "14"]


def test_mistakes_are_named(widths):
    with pytest.raises(InputError, match=r"Did you mean 'model\.hidden'"):
        AccuracyTable(rows=["model.hiden"]).frame(widths)
    with pytest.raises(InputError, match="No prediction matches"):
        AccuracyTable(where={"subject": "s9"}).frame(widths)
    with pytest.raises(InputError, match="Did you mean 'heatmap'"):
        AccuracyTable(plot="heat_map")
