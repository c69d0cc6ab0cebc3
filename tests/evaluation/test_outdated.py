import json

import pandas as pd
import pytest

from bistable_dl.results import find_runs
from tests.studies.builders import make_raw, save

EVENTS = [(1.0 + 1.5 * n, ["left", "right"][n % 2]) for n in range(8)]


@pytest.fixture
def train(cli, tmp_path):
    for seed in (1, 2):
        save(tmp_path / "study", make_raw(EVENTS, seed=seed), f"0{seed}")
    words = ["data=recordings", f"data.path={tmp_path / 'study'}", "data.classes=[left,right]"]

    def run():
        status, printed = cli(
            "train", *words, "model=lda", "logger=none", f"out={tmp_path / 'out'}"
        )
        assert status == 0, printed
        (found,) = find_runs(tmp_path / "out")
        return found.path, " ".join(printed.split())

    return run


def as_released(folder, **changes):
    """Make a folder one without a reading's number, and return what shows that it is untouched."""
    record = json.loads((folder / "run.json").read_text())
    del record["reading"]
    (folder / "run.json").write_text(json.dumps(record | changes))
    return (folder / "folds" / "00000.json").stat().st_mtime_ns


def test_results_of_the_same_trials_are_kept_and_checked_once(train):
    folder, _ = train()
    stamp = as_released(folder)
    assert "misread" not in train()[1]
    assert (folder / "folds" / "00000.json").stat().st_mtime_ns == stamp
    assert "reading" in json.loads((folder / "run.json").read_text())


@pytest.mark.parametrize("fault", ["channel", "onset", "name"])
def test_results_of_other_trials_are_set_aside_and_fitted_again(train, fault):
    folder, _ = train()
    stamp = as_released(folder, **({} if fault == "onset" else {"ch_names": ["COUNTER"]}))
    if fault == "onset":
        table = pd.read_csv(folder / "trials.csv", dtype=str)
        table.assign(onset=table["onset"].astype(float) + 0.5).to_csv(
            folder / "trials.csv", index=False
        )
    old = folder.rename(folder.with_name(folder.name + "0")) if fault == "name" else folder
    again, printed = train()
    assert "misread" in printed and ("onset" if fault == "onset" else "COUNTER") in printed
    assert again == folder and (folder / "folds" / "00000.json").stat().st_mtime_ns != stamp
    (kept,) = find_runs(folder.parent / "outdated" / old.name)
    assert kept.complete and (kept.path / "folds" / "00000.json").stat().st_mtime_ns == stamp
