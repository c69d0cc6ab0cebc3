import pytest

from bistable_dl.training import make_decoder, save_decoder
from tests.training.export.builders import study_on_disk


@pytest.fixture(scope="session")
def saved_study(tmp_path_factory, cache):
    return study_on_disk(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def saved_lda(saved_study, tmp_path_factory):
    """The path of a decoder trained on all of ``saved_study``."""
    path, trials = tmp_path_factory.mktemp("decoder") / "lda.bdl", saved_study.load()
    config = {"model": {"id": "lda"}, "data": {"path": str(saved_study.path)}}
    save_decoder(path, make_decoder("lda", bins=4).fit(trials), saved_study, trials, config)
    return path
