from collections import Counter
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest

from bistable_dl import InputError, Trials
from bistable_dl.features import beamformer
from bistable_dl.features.atlas import atlas_regions, lobe, motor_regions, read_labels
from bistable_dl.preprocessing.scaling import type_factors
from bistable_dl.simulation.sensors import vectorview, yokogawa
from bistable_dl.training import WaveletSVM
from tests.toy import toy_trials

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
AAL = Path("/usr/share/mricron/templates/aal.nii.gz")
SFREQ = 64.0
# Millimetres in MNI space, and on no grid that is used to invert them.
PLANTED = {
    "parietal_superior_R": (29.3, -58.7, 52.2),
    "occipital_lateral_L": (-40.6, -76.1, 6.4),
    "frontal_middle_L": (-34.2, 27.9, 36.7),
}


def sensors(kind):
    if kind == "eeg":
        names = mne.channels.make_standard_montage("biosemi64").ch_names
        return mne.create_info(names, SFREQ, "eeg").set_montage("fsaverage_1005")
    info = yokogawa(SFREQ) if kind == "axial" else vectorview(SFREQ)
    return mne.pick_info(info, mne.pick_types(info, meg=True)[:: 2 if kind == "mixed" else 1])


def forward_of(info, points):
    points = np.array(points) / 1000
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": np.eye(3)[[2] * len(points)]})
    sphere = mne.make_sphere_model((0, 0.01, 0.047), 0.11 if "Cz" in info.ch_names else None)
    return mne.make_forward_solution(info, FSAVERAGE / "fsaverage-trans.fif", space, sphere)


def planted(point, kind="axial", seed=0):
    """Forty sources of noise, and one at ``point`` whose alpha is stronger in the first class."""
    rng, info, y = np.random.default_rng(seed), sensors(kind), np.arange(60) % 2
    others = np.random.default_rng(0).uniform([-45, -65, -5], [45, 25, 40], (40, 3))
    gain = forward_of(info, [point, *others])["sol"]["data"].reshape(len(info["chs"]), -1, 3)
    tangential = np.cross(np.subtract(point, (0, -20, 10)), (0.3, 1, 0))
    directions = np.vstack([tangential, np.random.default_rng(1).standard_normal((40, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sources = rng.standard_normal((60, 41, 64))
    phases = 2 * np.pi * (10 * np.arange(64) / SFREQ + rng.random((60, 1)))
    sources[:, 0] += (1.5 - y[:, None]) * np.sin(phases)
    data = 1e-8 * np.einsum("csk,sk->cs", gain, directions) @ sources
    types = np.array(info.get_channel_types())
    for own in set(types):
        part = data[:, types == own]
        data[:, types == own] += rng.normal(0, 0.3 * part.std(), part.shape)
    table = Trials.from_arrays(data, y, sfreq=SFREQ).table
    return Trials(data, table, info)


def decoder(**settings):
    defaults = {"bands": ["theta", "alpha", "beta"], "n_selected": 4, "inner_folds": 2, "grid": 12}
    return WaveletSVM(features="source", **defaults | settings)


def most_selected(fitted):
    selected = fitted.details["selected"]
    ((place, band),) = dict(Counter((s["place"], s["band"]) for s in selected).most_common(1))
    return place, band


@pytest.fixture(scope="module")
def parietal():
    return planted(PLANTED["parietal_superior_R"])


def save_atlas(path, volume):
    affine = np.diag([-4.0, 4, 4, 1])  # x runs from right to left, as in SPM's templates
    affine[:3, 3] = 90, -126, -72
    nibabel.save(nibabel.Nifti1Image(volume, affine), path)
    return path


@pytest.fixture
def quadrants(tmp_path):
    volume = np.zeros((46, 55, 46), dtype="int16")
    volume[:23, :27], volume[23:, :27], volume[:23, 27:], volume[23:, 27:] = 1, 2, 3, 4
    (tmp_path / "atlas.txt").write_text("1 back_R\n2 back_L\n3 Precentral_R\n4 front_L\n")
    return save_atlas(tmp_path / "atlas.nii.gz", volume)


@pytest.mark.parametrize("region", PLANTED)
def test_a_planted_source_is_the_region_selected_most(region):
    assert most_selected(decoder().fit(planted(PLANTED[region]))) == (region, "alpha")


@pytest.mark.parametrize("kind", ["eeg", "mixed"])
def test_other_sensors_find_the_planted_region(kind):
    trials = planted(PLANTED["parietal_superior_R"], kind)
    # A study scales mixed sensor types, and arrays from elsewhere are not scaled.
    scaled = trials.with_data(trials.data * type_factors(trials.info.get_channel_types())[:, None])
    for version in (trials, scaled):
        assert most_selected(decoder().fit(version)) == ("parietal_superior_R", "alpha")


def test_source_features_decode_new_trials_one_by_one(parietal):
    fitted, test = decoder().fit(parietal), planted(PLANTED["parietal_superior_R"], seed=1)
    probabilities = fitted.predict_proba(test)
    assert np.mean(probabilities.argmax(axis=1) == test.y) > 0.8
    again = type(fitted).from_state(*fitted.state())
    assert again.predict_proba(test.select([7])) == pytest.approx(probabilities[7:8])


def test_the_covariance_is_of_the_training_trials_alone(parietal, monkeypatch):
    seen, real = [], mne.beamformer.make_lcmv

    def spy(info, forward, cov, **options):
        seen.append(cov)
        return real(info, forward, cov, **options)

    monkeypatch.setattr(mne.beamformer, "make_lcmv", spy)
    decoder().fit(decoder().prepare(parietal).select(slice(0, 20)))
    expected = np.mean([np.cov(trial, bias=True) for trial in parietal.data[:20]], axis=0)
    assert seen[0].data / expected.max() == pytest.approx(expected / expected.max(), abs=1e-6)


def test_a_regions_signal_is_the_first_component_of_mnes_source_estimates(parietal):
    head = beamformer.SourceSpace(grid=12).head_model(parietal.info)
    covariance = beamformer.covariance([parietal.data])
    filters = beamformer.region_filters(head, ["deep_L"], parietal.info, covariance, 0.05)
    signals = np.hstack(parietal.data - parietal.data.mean(axis=2, keepdims=True)).astype(float)
    cov = mne.Covariance(covariance, parietal.ch_names, [], [], 1000)
    lcmv = mne.beamformer.make_lcmv(
        head.info,
        head.forward,
        cov,
        pick_ori="max-power",
        weight_norm="unit-noise-gain",
        reduce_rank=True,
    )
    sources = mne.beamformer.apply_lcmv(mne.EvokedArray(signals, parietal.info), lcmv).data
    first = np.linalg.svd(sources[head.regions["deep_L"]], full_matrices=False)[2][0]
    assert abs(np.corrcoef(filters @ signals, first)[0, 1]) > 0.9999


def test_a_users_forward_model_and_atlas_are_used(parietal, quadrants, tmp_path):
    grid = np.mgrid[-45:46:15, -75:40:15, 5:60:15].reshape(3, -1).T
    info = mne.pick_info(parietal.info, range(150)[::-1])
    mne.rename_channels(info, lambda name: name.replace("MEG", "MEG "))
    mne.write_forward_solution(tmp_path / "own-fwd.fif", forward_of(info, grid))
    own = decoder(forward=tmp_path / "own-fwd.fif", atlas=quadrants)
    fitted = own.fit(parietal)
    assert most_selected(fitted) == ("back_R", "alpha")
    assert fitted.details["excluded"] == ["Precentral_R"]
    assert "no model of MEG151" in " ".join(own.prepare(parietal).provenance.notes)


def test_a_subjects_talairach_transform_moves_the_sources(parietal, tmp_path):
    forward = forward_of(parietal.info, [(20, -40, 30), (-20, 0, 30)])
    forward["src"][0]["subject_his_id"] = "ann"
    mne.write_forward_solution(tmp_path / "ann-fwd.fif", forward)
    space = beamformer.SourceSpace(forward=tmp_path / "ann-fwd.fif")
    moved = beamformer.SourceSpace(forward=space.forward, subjects_dir=tmp_path)
    with pytest.raises(InputError, match=r"talairach\.xfm"):
        moved.head_model(parietal.info)
    mri = tmp_path / "ann" / "mri"
    (mri / "transforms").mkdir(parents=True)
    affine = np.array([[-1, 0, 0, 2], [0, 0, 1, -2], [0, -1, 0, 2], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.MGHImage(np.zeros((4, 4, 4), "uint8"), affine), mri / "orig.mgz")
    (mri / "transforms" / "talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1 0 0 0\n0 1 0 -15\n0 0 1 0;\n"
    )
    shift = moved.head_model(parietal.info).points - space.head_model(parietal.info).points
    assert shift == pytest.approx(np.array([[0, -15, 0]] * 2), abs=0.2)
    assert "subjects_dir" in space.head_model(parietal.info).notes[0]


def test_files_count_by_their_content(quadrants, tmp_path):
    before = decoder(atlas=quadrants).identity()
    for name in ("atlas.nii.gz", "atlas.txt"):
        (tmp_path / name).rename(tmp_path / f"moved_{name}")
    moved = decoder(atlas=tmp_path / "moved_atlas.nii.gz")
    assert moved.identity() == before
    (tmp_path / "moved_atlas.txt").write_text("1 other\n")
    assert moved.identity() != before


def test_a_region_between_the_grids_points_takes_the_nearest_one(tmp_path):
    volume = np.zeros((46, 55, 46), dtype="int16")
    volume[20, 30, 20], volume[21, 30, 20], volume[0, 0, 0] = 1, 2, 3
    regions = atlas_regions(np.array([[10.0, -6, 8]]), save_atlas(tmp_path / "a.nii", volume))
    assert {name: list(rows) for name, rows in regions.items()} == {
        "region_1": [0],
        "region_2": [0],
        "region_3": [],
    }


@pytest.mark.parametrize(
    "text",
    [
        "2001 Precentral_L\r\n2002 Precentral_R\r\n\r\n",
        "1 Precentral_L 2001\n2 Precentral_R 2002\n",
        "FAG\tPrecentral_L\t2001\nFAD\tPrecentral_R\t2002\n",
        "index,name\n2001,Precentral_L\n2002,Precentral_R\n",
    ],
)
def test_label_files_are_read_in_their_common_layouts(text, tmp_path):
    (tmp_path / "labels").write_text(text)
    expected = {2001: "Precentral_L", 2002: "Precentral_R"}
    assert read_labels(tmp_path / "labels", {2001, 2002}) == expected


def test_the_regions_left_out_are_the_papers_27():
    both = """Precentral Frontal_Sup Frontal_Mid Frontal_Inf_Oper Rolandic_Oper Supp_Motor_Area
        Cingulum_Mid Cingulum_Post Calcarine Cuneus Postcentral Precuneus Paracentral_Lobule"""
    papers = [f"{name}_{side}" for name in both.split() for side in "LR"] + ["Parietal_Sup_L"]
    others = ["Parietal_Sup_R", "Frontal_Sup_Orb_L", "Frontal_Sup_Medial_R", "Cingulum_Ant_L"]
    assert motor_regions(papers + others) == papers
    assert len(papers) == 27


@pytest.mark.skipif(not AAL.is_file(), reason="AAL comes with Debian's mricron-data")
def test_with_aal_89_regions_remain_and_a_planted_one_is_selected_most():
    fitted = decoder(atlas=AAL, grid=10).fit(planted((-42.3, -46.8, 46.1)))
    assert len(fitted.details["regions"]) == 89
    assert "other" not in map(lobe, fitted.details["regions"])
    assert most_selected(fitted) == ("Parietal_Inf_L", "alpha")


def test_unusable_inputs_are_named(parietal, quadrants, tmp_path):
    (junk := tmp_path / "junk.nii.gz").write_bytes(b"not a volume")
    blurred = save_atlas(tmp_path / "blurred.nii", np.full((4, 4, 4), 0.5))
    for settings, message in [
        ({"atlas": junk}, "cannot be read as a NIfTI"),
        ({"atlas": blurred}, "whole numbers"),
        ({"atlas": quadrants, "atlas_labels": junk}, "names none"),
        ({"forward": junk}, "cannot be read as an MNE forward"),
        ({"exclude": ["deep_X"]}, "Did you mean 'deep_"),
    ]:
        with pytest.raises(InputError, match=message):
            decoder(**settings).check(parietal)
    with pytest.raises(InputError, match="at least 8"):
        decoder().check(toy_trials())
