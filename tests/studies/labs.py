"""The folders of docs/your-own-data.md, written from simulated recordings."""

import mne
import numpy as np
import pandas as pd
from scipy.io import savemat

from bistable_dl import simulation
from bistable_dl.io import ReadOptions
from tests.io.builders import write_edf

CONTRASTS = [0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85]


def recordings(kind, **sizes):
    for source in getattr(simulation, kind)(**sizes):
        recording = source.read(ReadOptions())
        yield source, recording.signals.load_data(), recording.events


def export(raw, onsets, names, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.set_annotations(mne.Annotations(onsets, 0, names)).export(path)


def save_with_triggers(raw, onsets, codes, path):
    path.parent.mkdir(exist_ok=True)
    info = mne.create_info(["STI101"], raw.info["sfreq"], "stim")
    raw.add_channels([mne.io.RawArray(np.zeros((1, raw.n_times)), info)], force_update_info=True)
    for sample, code in zip(raw.time_as_index(onsets, use_rounding=True), codes, strict=True):
        raw._data[-1, sample : sample + 3] = code
    raw.save(path)


def necker_folders(root, **sizes):
    """Write the EEG examples, and return how many trials each folder holds."""
    counts, cells = dict.fromkeys(["study", "necker", "logged", "EEG_data.mat"], 0), []
    for source, raw, events in recordings("necker_eeg", **sizes):
        cubes = events[events["event"] == "stimulus"]
        answers = events["event"].shift(-1)[cubes.index].where(lambda name: name != "stimulus")
        answered = cubes[answers.notna()]
        names = [
            {"left": "Response/R  1", "right": "Response/R  2"}.get(event)
            or f"Stimulus/S  {CONTRASTS.index(contrast) + 1}"
            for event, contrast in zip(events["event"], events["contrast"], strict=True)
        ]
        stem = f"sub-{source.subject}"
        export(raw, events["onset"], names, root / "necker" / f"{stem}_ses-{source.session}.vhdr")
        counts["necker"] += len(answered)
        if source.session != "key":
            continue
        for name in ("study", "logged", "EEG_data.mat"):
            counts[name] += len(answered)
        cues = answers.dropna().map({"left": "T1", "right": "T2"})
        person = f"S0{source.subject}"
        export(raw, answered["onset"], cues, root / "study" / person / f"{person}R04.edf")
        export(raw, cubes["onset"], ["cube"] * len(cubes), root / "logged" / f"{stem}.edf")
        seconds = (events["onset"].shift(-1)[cubes.index] - cubes["onset"]).where(answers.notna())
        log = {"Contrast": cubes["contrast"], "Answer": answers.fillna("None"), "RT": seconds}
        pd.DataFrame({"Trial": range(1, len(cubes) + 1), **log}).to_csv(
            root / "logged" / f"{stem}.csv", sep=";", decimal=",", index=False
        )
        trials = np.empty(len(answered), dtype=object)
        trials[:] = [
            raw.get_data("eeg", s - 500, s + 500) * 1e6
            for s in raw.time_as_index(answered["onset"])
        ]
        cells.append(
            {
                "trial": trials,
                "Ambiguity": answered["contrast"].to_numpy(object),
                "ReactionTime": seconds.dropna().to_numpy(object),
                "Button": cues.map({"T1": 1, "T2": 2}).to_numpy(object),
            }
        )
    savemat(root / "EEG_data.mat", {"EEG_data": np.array(cells, dtype=object)})
    return counts


def imagery_folder(root, **sizes):
    codes, count = {"left_hand": 1, "right_hand": 2, "left_leg": 3, "right_leg": 4}, 0
    for source, raw, events in recordings("meg_imagery", **sizes):
        path = root / "imagery" / f"sub-{source.subject}_raw.fif"
        save_with_triggers(raw, events["onset"], events["event"].map(codes), path)
        count += events["event"].str.endswith("hand").sum()
    return {"imagery": count}


def switch_folder(root, blocks=6, **sizes):
    count = 0
    for source, raw, events in recordings("meg_switch", **sizes):
        events = events.assign(block=(events["event"] == "block").cumsum())
        events = events[events["block"] <= blocks]
        starts = events[events["event"] == "block"].set_index("block")["onset"]
        path = root / "switch" / f"sub-{source.subject}_raw.fif"
        save_with_triggers(raw.crop(tmax=starts.max() + 62), starts, [8] * blocks, path)
        reports = events[events["event"] != "block"]
        log = reports[["block", "stimulus", "event"]].set_axis(
            ["Block", "Stimulus", "Percept"], axis=1
        )
        log["Time"] = reports["onset"] - reports["block"].map(starts)
        log.to_csv(path.with_name(f"sub-{source.subject}.csv"), sep=";", decimal=",", index=False)
        for _, times in log.groupby("Block")["Time"]:
            presses = list(times[1:])
            count += 2 * sum(
                1.8 <= t <= 58.2 and sum(abs(t - other) < 3.599 for other in presses) == 1
                for t in presses
            )
    return {"switch": count}


def plain_folders(root):
    """Whole recordings, arrays and a headset's table: two subjects of 40 s of noise each."""
    rng, names = np.random.default_rng(0), ["C3", "Cz", "C4"]
    for folder in ("states", "arrays", "headset"):
        (root / folder).mkdir()
    for subject in ("S01", "S02"):
        for state in ("rest", "task"):
            signals = dict(zip(names, rng.normal(0, 9, (3, 4000)), strict=True))
            write_edf(root / "states" / f"{subject}_{state}.edf", signals)
        np.savez(root / "arrays" / subject, X=rng.normal(0, 9, (20, 3, 100)), y=np.arange(20) % 2)
        rows, marker = np.arange(10_000), np.zeros(10_000)
        marker[200:9200:450] = [1, 2] * 10
        table = np.c_[rows % 256, rng.normal(0, 9, (10_000, 2)), 1.6e9 + rows / 250, marker]
        header = (
            "%OpenBCI Raw EXG Data\n%Sample Rate = 250 Hz\n"
            "Sample Index, EXG Channel 0, EXG Channel 1, Timestamp, Marker Channel"
        )
        np.savetxt(
            root / "headset" / f"{subject}.txt", table, "%.4f", ", ", header=header, comments=""
        )
    return {"states": 80, "arrays": 40, "headset": 40}
