"""What stands beside the scores of the papers' network."""

import pytest

from bistable_dl.results.outputs.mse_rule import rule_columns
from bistable_dl.results.remarks import remarks
from tests.results.builders import planted_run


def test_the_mse_rule_passes_an_undecided_trial_for_either_class(tmp_path):
    # Labels alternate from left. Each row is a trial's error if it were left, and if it were right.
    errors = [[0.25, 0.25], [0.01, 0.81], [0.01, 0.81], [0.04, 0.5]]
    run = planted_run(tmp_path, [4], n=4, details=[{"squared_errors": errors}])
    columns = rule_columns(run)
    assert columns["mse_rule"].tolist() == [True, False, True, False]
    assert columns["mse_rule_random"].tolist() == [1, 0.5, 0.5, 0.5]


@pytest.mark.parametrize(
    ("changed", "said"),
    [
        ({}, True),
        ({"data.simulation": {"centred": True}}, False),
        ({"data.path": "/study"}, False),
        ({"data.effect": 0}, False),
        ({"model._target_": "bistable_dl.training.LDA"}, False),
    ],
)
def test_only_an_rms_score_on_the_one_sided_effect_has_the_caveat(tmp_path, changed, said):
    settings = {"data.effect": 1, "model._target_": "bistable_dl.training.RMSDecoder"} | changed
    run = planted_run(tmp_path, [15], data="necker_eeg", settings=settings)
    assert any("centred:true" in sentence for sentence in remarks(run)) == said
