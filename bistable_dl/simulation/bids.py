"""A simulated study on disk, as BIDS."""

import json
from collections.abc import Sequence
from pathlib import Path

import mne
import mne_bids
import pandas as pd
from mne.io.constants import FIFF

from bistable_dl import __version__
from bistable_dl.errors import InputError
from bistable_dl.io.recording import ReadOptions, Source
from bistable_dl.simulation.design import SimulatedSource
from bistable_dl.simulation.folders import GENERATOR, new_folder
from bistable_dl.trials import Progress

_COLUMNS = {
    "trial_type": "The event's name.",
    "contrast": "Contrast of the cube's left inner edges, from 0 (left-oriented) to 1.",
    "stimulus": "The bistable stimulus: necker, motion or sfm (structure from motion).",
    "presentation": "Whether the stimulus was continuous or blanked.",
    "ambiguity": "low for contrasts 0.15 and 0.85, high for 0.4 to 0.6.",
    "true_type": "1 if the simulator made alpha give way to beta in this trial, else 2.",
    "distraction": "Whether the cube came during the distraction.",
    "cohort": "Whether the subject was motivated or unmotivated.",
}


def write_bids(
    sources: Sequence[Source], root: str | Path, progress: Progress | None = None
) -> None:
    """Write a simulator's recordings into a new folder: EEG as BrainVision, MEG as FIF.

    Parameters
    ----------
    sources
        What one of the simulated studies returned, or some of it.
    root
        A folder that is new or empty. It gets the whole study or nothing.
    progress
        Called with the recordings written, and their total.
    """
    simulated = [source for source in sources if isinstance(source, SimulatedSource)]
    if not simulated or len(simulated) < len(sources):
        raise InputError("write_bids takes the recordings of one of the simulated studies.")
    name, settings = simulated[0].design.name, json.dumps(simulated[0].identity())
    with new_folder(Path(root)) as draft:
        for done, source in enumerate(simulated, 1):
            _write_recording(source, draft)
            if progress:
                progress(done, len(simulated))
        mne_bids.make_dataset_description(
            path=draft,
            name=f"Simulated {name} study",
            authors=[GENERATOR],
            generated_by=[{"Name": GENERATOR, "Version": __version__, "Description": settings}],
            overwrite=True,
            verbose="error",
        )
        (draft / "README").write_text(
            f"SIMULATED data: no person was recorded.\n\nWritten by `{GENERATOR}` with {settings}."
            f"\n\nRead it with: bistable-dl train data={name} data.path=<this folder>\n",
            encoding="utf-8",
        )


def _write_recording(source: SimulatedSource, root: Path) -> None:
    recording = source.read(ReadOptions())
    raw = mne.io.RawArray(recording.signals.get_data(), recording.signals.info, verbose="error")
    kind = "eeg" if "eeg" in raw else "meg"
    path = mne_bids.BIDSPath(
        root=root,
        subject=source.subject,
        session=source.session or None,
        task=source.design.task,
        run=source.run or None,
        datatype=kind,
    )
    if kind == "eeg":
        mne_bids.write_raw_bids(
            raw, path, format="BrainVision", allow_preload=True, overwrite=True, verbose="error"
        )
    else:
        _write_meg(raw, path)
    # MNE-BIDS names a manufacturer after the file format.
    facts = {"Manufacturer": "Simulated", "RecordingDuration": float(raw.times[-1])}
    sidecar = path.copy().update(suffix=kind, extension=".json")
    mne_bids.update_sidecar_json(sidecar, facts, verbose="error")
    events = recording.events.rename(columns={"event": "trial_type"})
    table = path.copy().update(suffix="events", extension=".tsv").fpath
    events.to_csv(table, sep="\t", na_rep="n/a", index=False, lineterminator="\n")
    columns = {name: {"Description": _COLUMNS[name]} for name in events.columns[2:]}
    table.with_suffix(".json").write_text(json.dumps(columns, indent=2) + "\n", encoding="utf-8")


def _write_meg(raw: mne.io.BaseRaw, path: mne_bids.BIDSPath) -> None:
    """MNE-BIDS takes KIT coils only from KIT files, so its sidecars describe a short stand-in."""
    stand_in = mne.io.RawArray(raw.get_data(stop=2), raw.info.copy(), verbose="error")
    axial = [ch for ch in stand_in.info["chs"] if ch["coil_type"] == FIFF.FIFFV_COIL_KIT_GRAD]
    for channel in axial:
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    written = mne_bids.write_raw_bids(
        stand_in, path, format="FIF", allow_preload=True, overwrite=True, verbose="error"
    )
    raw.save(written.fpath, split_naming="bids", overwrite=True, verbose="error")
    if axial:
        file = path.copy().update(suffix="channels", extension=".tsv").fpath
        table = pd.read_csv(file, sep="\t", dtype=str, keep_default_na=False)
        rows = table["name"].isin([channel["ch_name"] for channel in axial])
        table.loc[rows, ["type", "description"]] = "MEGGRADAXIAL", "Axial Gradiometer"
        table.to_csv(file, sep="\t", index=False, lineterminator="\n")
