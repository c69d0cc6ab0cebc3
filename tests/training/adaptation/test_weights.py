import json
import shutil

import pytest
import safetensors.torch
import torch

from bistable_dl import Trials
from bistable_dl.errors import InputError
from bistable_dl.evaluation import LeaveSubjectOut, cross_validate, evaluate
from bistable_dl.studies import Recordings
from bistable_dl.training import load_decoder, make_decoder, save_decoder
from bistable_dl.training.adaptation.start import apply_start
from tests.cli.conftest import write_study
from tests.toy import toy_trials
from tests.training.adaptation.networks import Small

FIRST, SECOND = (toy_trials(subjects=2, n_times=32, seed=seed) for seed in (0, 1))


def small(**settings):
    return make_decoder(Small, optimizer__epochs=1, **settings)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "first.bdl"
    save_decoder(path, small().fit(FIRST), None, FIRST)
    return path


@pytest.fixture(scope="module")
def trained(saved):
    return load_decoder(saved, model=Small).fitted.network


def started(decoder, trials):
    network = decoder.build(trials)
    return network.eval(), apply_start(decoder, network, trials)["weights"]


def relabelled(trials, classes):
    return Trials(trials.data, trials.table, trials.info, classes)


def test_channels_and_classes_are_matched_by_name(saved, trained):
    order = [5, 2, 0, 3]
    names = ["EEG O2-REF", "C3", "Fp1", "C4", "Pz"]
    x = torch.randn(5, 5, 32)
    labels = SECOND.table["label"][:5]
    trials = Trials.from_arrays(x, labels, sfreq=64, ch_names=names, classes=["right", "left"])
    network, listed = started(small(weights=saved), trials)
    as_trained = torch.zeros(5, 6, 32)
    as_trained[:, order] = x[:, :4]
    torch.testing.assert_close(network(x), trained(as_trained).flip(1))
    assert (listed["new_channels"], listed["fresh"], listed["unused"]) == (["Pz"], [], [])


@pytest.mark.parametrize("classes", [["left", "right", "feet"], ["left", "feet"]])
def test_the_head_is_replaced_for_other_classes(saved, trained, classes):
    trials = relabelled(SECOND.select(SECOND.y == 0), classes)
    network, listed = started(small(weights=saved), trials)
    assert listed["head_replaced"]
    assert listed["fresh"] == ["head.weight", "head.bias"]
    assert torch.equal(network.filter.weight, trained.filter.weight)
    assert not torch.equal(network.head.weight[0], trained.head.weight[0])


def test_timed_mlps_cosines_keep_their_place_after_other_channels(tmp_path):
    decoder = make_decoder("timed_mlp", "adamw", optimizer__epochs=1, cosines=2)
    fitted = decoder.fit(FIRST)
    save_decoder(tmp_path / "d.bdl", fitted, None, FIRST)
    decoder = decoder.with_settings({"model.weights": str(tmp_path / "d.bdl")})
    network, _ = started(decoder, SECOND.pick(["O1", "C3"]))
    x, as_trained = torch.randn(3, 4, 10), torch.zeros(3, 8, 10)
    as_trained[:, [4, 2, 6, 7]] = x
    torch.testing.assert_close(network(x), fitted.network(as_trained))


@pytest.mark.parametrize("form", ["safetensors", "state dict", "checkpoint"])
def test_plain_files_load_and_count_by_their_content(tmp_path, trained, form):
    def write(path, state):
        if form == "safetensors":
            safetensors.torch.save_file(state, path)
        elif form == "checkpoint":
            torch.save({"epoch": 3, "state_dict": {f"net.{k}": x for k, x in state.items()}}, path)
        else:
            torch.save(state, path)
        return small(weights=str(path))

    decoder = write(tmp_path / "a", trained.state_dict())
    x = torch.randn(2, 6, 32)
    torch.testing.assert_close(started(decoder, SECOND)[0](x), trained(x))
    identity = decoder.identity()
    assert small(weights=shutil.copy(tmp_path / "a", tmp_path / "b")).identity() == identity
    assert write(tmp_path / "a", Small(6, 2).state_dict()).identity() != identity


def test_a_folder_that_braindecode_saved_loads_with_its_channel_names(tmp_path):
    from braindecode.models import EEGNet

    stock = EEGNet(chs_info=FIRST.info["chs"], n_outputs=2, n_times=32, sfreq=64).eval()
    # What save_pretrained writes; it needs huggingface_hub, which loading here does not.
    (tmp_path / "config.json").write_text(json.dumps(stock.get_config()))
    torch.save(stock.state_dict(), tmp_path / "pytorch_model.bin")
    decoder = make_decoder("braindecode", name="EEGNet", weights=str(tmp_path))
    network, listed = started(decoder, SECOND.pick(SECOND.ch_names[::-1]))
    x = torch.randn(2, 6, 32)
    torch.testing.assert_close(network(x.flip(1)), stock(x))
    assert not listed["fresh"]


def test_frozen_layers_keep_the_loaded_weights_and_statistics(saved, trained):
    fitted = small(weights=saved, freeze=["mix", "norm"]).fit(SECOND)
    before, after = trained.state_dict(), fitted.network.state_dict()
    kept = {name for name in before if torch.equal(before[name], after[name])}
    assert kept == {name for name in before if name.startswith(("mix", "norm"))}
    assert set(fitted.details["weights"]["loaded"]) == set(before)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_unusable_weights_are_refused_with_the_cause(tmp_path, saved):
    torch.save({"weight": Trap(tmp_path / "ran")}, tmp_path / "pickled")
    torch.save(torch.nn.Linear(2, 9).state_dict(), tmp_path / "other")
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-9])
    (tmp_path / "text").write_text("weights")
    cases = {"pickled": "running its code", "other": "fits only 0", "cut": "cut short"}
    for name, words in (cases | {"text": "is not a saved", "absent": "on this machine"}).items():
        with pytest.raises(InputError, match=words):
            small(weights=tmp_path / name).check(SECOND)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(InputError, match="share none"):
        small(weights=saved).check(Trials.from_arrays(SECOND.data, SECOND.y, sfreq=64))
    with pytest.raises(InputError, match="random starts"):
        make_decoder("power_mlp", weights=saved).check(SECOND)


def test_weights_that_saw_a_test_subjects_trials_are_refused_through_generations(saved, tmp_path):
    with pytest.raises(InputError, match="test subjects s1, s2"):
        cross_validate(FIRST, small(weights=saved), LeaveSubjectOut())
    save_decoder(tmp_path / "second.bdl", small(weights=saved).fit(SECOND), None, SECOND)
    with pytest.raises(InputError, match="test subjects s1, s2"):
        cross_validate(FIRST, small(weights=tmp_path / "second.bdl"), LeaveSubjectOut())


def test_recordings_are_recognised_when_renamed_and_prepared_otherwise(tmp_path):
    write_study(tmp_path / "study", toy_trials(subjects=4))
    first = Recordings(path=tmp_path / "study", subjects=["s1", "s2"])
    save_decoder(tmp_path / "d.bdl", small().fit(first.load()), first, first.load())
    decoder, copy = small(weights=tmp_path / "d.bdl"), tmp_path / "copy"
    shutil.copytree(tmp_path / "study", copy)
    (copy / "sub-s1-epo.fif").rename(copy / "sub-x9-epo.fif")
    with pytest.raises(InputError, match="test subjects s2, x9,"):
        evaluate(Recordings(path=copy, resample=32), decoder, LeaveSubjectOut(), tmp_path)
    others = Recordings(path=tmp_path / "study", subjects=["s3", "s4"], resample=32)
    record = evaluate(others, decoder, LeaveSubjectOut(), tmp_path).record
    assert record["test_subject_seen"] == "nothing"
    assert "Set data.resample=64" in " ".join(record["notes"])
