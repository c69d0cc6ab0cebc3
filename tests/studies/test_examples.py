"""The commands of docs/your-own-data.md find the trials that were written into their folders."""

import re
import shlex
from pathlib import Path

import pytest

from bistable_dl.cli.config.objects import build_study, compose
from tests.studies import labs

PAGE = (Path(__file__).parents[2] / "docs" / "your-own-data.md").read_text(encoding="utf-8")
COMMANDS = [
    [word for word in shlex.split(block.replace("\\\n", " ")) if "=" in word]
    for block in re.findall(r"```sh\n(bistable-dl [^`]*data\.path=[^`]*)```", PAGE)
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    root = tmp_path_factory.mktemp("lab")
    counts = labs.necker_folders(root, subjects=1)
    counts |= labs.imagery_folder(root, subjects=1, sfreq=100, runs=1, repetitions=2)
    counts |= labs.switch_folder(root, blocks=2, subjects=1, sfreq=200)
    return root, counts | labs.plain_folders(root)


@pytest.mark.parametrize("overrides", COMMANDS, ids=lambda words: " ".join(words[:2]))
def test_a_documented_command_loads_every_trial(lab, overrides, monkeypatch):
    root, counts = lab
    monkeypatch.chdir(root)
    study = build_study(compose(overrides))
    trials = study.load()
    assert (trials.y >= 0).sum() == counts[study.path] > 0 and len(set(trials.y) - {-1}) == 2


def test_the_documented_python_runs(lab, monkeypatch):
    monkeypatch.chdir(lab[0])
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    assert len(names["own"]) == lab[1]["logged"]
    assert set(names["trials"].table["contrast"]) == set(labs.CONTRASTS)
    assert set(names["trials"].provenance.dropped["reason"]) == {"unanswered"}
