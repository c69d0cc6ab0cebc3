"""Record a release: ``python -m tests.released.write``, in a checkout of that release.

A folder that is written is never written again. A later release gets a folder of its own.
"""

import json
import os
import pkgutil
import shutil
from contextlib import chdir

import mne
import numpy as np

import bistable_dl
from bistable_dl import cli
from bistable_dl.presets import conf_folder
from bistable_dl.training import load_decoder
from tests.released import surface
from tests.released.surface import FOLDER, STUDY

RECORDING = FOLDER / "study" / "S001R04.edf"
WAVELET = [
    "model.bands=[alpha,beta]",
    "model.inner_folds=2",
    "model.features=global",
    "model.exclude=null",
]
FITS = {
    "lda": [],
    "riemann": ["data.align=euclidean"],
    "xdawn": [],
    "rms_mlp": ["optimizer.restarts=2", "optimizer.max_iter=5"],
    "timed_mlp": ["optimizer.restarts=5", "optimizer.max_iter=5"],
    "eegnet_fast": ["optimizer.epochs=3"],
    "eegnet": ["optimizer.epochs=3"],
    "wavelet_svm": WAVELET,
    "wavelet_ann": [*WAVELET, "optimizer.max_iter=20"],
}


def command(model):
    return ["train", *STUDY, f"model={model}", *FITS[model], "protocol.folds=2", "logger=none"]


def write_study():
    """Four synthetic subjects in PhysioNet's layout; T1 adds a 10 Hz burst on C3."""
    rng, rate = np.random.default_rng(0), 128
    info = mne.create_info(["F3", "F4", "C3", "C4", "O1", "O2"], rate, "eeg")
    (FOLDER / "study").mkdir(parents=True)
    for subject in range(1, 5):
        onsets, names = 1 + 2 * np.arange(12), rng.permutation(["T1", "T2"] * 6)
        signal = rng.normal(size=(6, 26 * rate))
        for onset in onsets[names == "T1"]:
            signal[2, onset * rate : (onset + 1) * rate] += np.sin(
                np.arange(rate) / rate * 20 * np.pi
            )
        raw = mne.io.RawArray(1e-5 * signal, info)
        raw.set_annotations(mne.Annotations(onsets, 0, names))
        raw.export(FOLDER / "study" / f"S{subject:03}R04.edf")


def presets():
    """Yield the overrides that exercise each preset on a fixed input."""
    special = {
        "data=recordings": ["STUDY"],
        "data=physionet": ["data=physionet", "data.path='FOLDER/study'", "data.runs=4"],
        "data=moabb": ["data=moabb", "data.subjects=[1]"],
        "data=combined": ["data=combined", "data.studies={a:{data:necker_eeg},b:{data:alertness}}"],
        "optimizer=none": ["model=lda", "optimizer=none"],
        "published=hramov": ["experiment=hramov_subjects", "published=hramov"],
        "published=kurkin": ["experiment=kurkin_19_channels", "published=kurkin"],
        "published=sen": ["experiment=sen_features", "published=sen"],
    }
    for file in sorted(conf_folder().glob("*/[a-z]*.yaml")):
        group, choice = file.parent.name, f"{file.parent.name}={file.stem}"
        yield special.get(
            choice, [choice] if group in ("data", "experiment") else ["STUDY", choice]
        )


def main():
    write_study()
    found = pkgutil.iter_modules(bistable_dl.__path__, "bistable_dl.")
    packages = [each.name for each in found if each.ispkg and each.name != "bistable_dl.cli"]
    record = {
        "exports": {
            name: surface.exports(name) for name in ["bistable_dl", *packages, "datamodules"]
        },
        "commands": {name: surface.flags(name) for name in cli.COMMANDS},
        "presets": {" ".join(each): surface.preset(each) for each in presets()},
        "probabilities": {},
    }
    with chdir(FOLDER):
        for model in FITS:
            local = [word.replace(f"{FOLDER}{os.sep}", "") for word in command(model)]
            assert cli.main([*local, f"export=decoders/{model}.bdl"]) == 0
            table = load_decoder(f"decoders/{model}.bdl").predict(RECORDING)
            record["probabilities"][model] = table["p_left"].tolist()
    for run in (FOLDER / "runs").iterdir():
        shutil.rmtree(run / ".locks")
        for derived in ("report.html", "decoder.bdl"):
            (run / derived).unlink()
    for name, part in record.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items()]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
