"""The default recipes on real EEG, through the command line."""

import pandas as pd
import pytest


@pytest.mark.parametrize(
    ("model", "floor"), [("rms_mlp", 0.55), ("timed_mlp", 0.75), ("eegnet", 0.77)]
)
def test_physionet_in_four_folds_of_subjects(cli, real_data, tmp_path, model, floor):
    status, printed = cli(
        "train",
        "data=recordings",
        f"data.path={real_data / 'physionet'}",
        "data.classes={left:T1,right:T2}",
        "data.tmin=0",
        "data.tmax=3",
        "data.band=[0.5,40]",
        "data.resample=80",
        "data.channels=ten_twenty",
        f"model={model}",
        "protocol=leave_subject_out",
        "protocol.folds=4",
        "seed=0",
        "logger=none",
        f"out={tmp_path}",
    )
    assert status == 0, printed
    (path,) = tmp_path.glob("*/predictions.csv")
    predictions = pd.read_csv(path)
    assert len(predictions) == predictions["trial"].nunique() == 720
    correct = predictions["label"] == predictions["predicted"]
    assert correct.groupby(predictions["subject"]).mean().mean() >= floor
