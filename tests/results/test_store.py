from pathlib import Path

from bistable_dl.results import find_runs
from tests.results.builders import planted_run


def test_each_folds_device_is_recorded_and_a_mixture_is_a_warning(tmp_path):
    alike = planted_run(tmp_path, [12, 15], details=[{"device": "cuda"}] * 2)
    assert alike.record["devices"] == {"cuda": 2} and alike.warnings == []
    mixed = planted_run(tmp_path, [12, 15, 9], seed=1, details=[{"device": "cuda"}, {}, {}])
    assert mixed.scores["device"].tolist() == ["cuda", "cpu", "cpu"]
    assert "(1 on cuda, 2 on cpu)" in mixed.warnings[0]


def test_a_folder_from_before_devices_were_recorded_claims_none():
    run = find_runs(Path(__file__).parents[1] / "released" / "v0_1" / "runs")[0]
    assert run.scores["device"].isna().all() and run.warnings == []
