"""Small files in each format, written here byte by byte or by a library other than the reader."""

import h5py
import mne
import numpy as np
import pybv

from bistable_dl.io import ReadOptions, find_sources
from bistable_dl.studies import Recordings

NAMES = ["C3", "Cz", "C4"]
SFREQ = 100


def read(path, **options):
    (source,) = find_sources(path)
    return source.read(ReadOptions(**options))


def load(path, **settings):
    return Recordings(path=path, **settings).load()


def listed(recording):
    """Each event's sample and name."""
    samples = np.rint(recording.events["onset"] * recording.signals.info["sfreq"]).astype(int)
    return list(zip(samples, recording.events["event"], strict=True))


def microvolts(seconds=10, channels=3, seed=0):
    shape = (channels, round(seconds * SFREQ))
    return np.random.default_rng(seed).normal(0, 20, shape).round(1)


def make_raw(seconds=10, events=(), stim=None, names=NAMES, first_samp=0, seed=0):
    """``events`` are (onset, name), and ``stim`` maps a channel's name to its samples."""
    stim = stim or {}
    data = np.vstack([microvolts(seconds, len(names), seed) * 1e-6, *stim.values()])
    info = mne.create_info([*names, *stim], SFREQ, ["eeg"] * len(names) + ["stim"] * len(stim))
    raw = mne.io.RawArray(data, info, first_samp=first_samp)
    return raw.set_annotations(mne.Annotations([e[0] for e in events], 0, [e[1] for e in events]))


def write_fif(path, *arguments, **settings):
    path.parent.mkdir(parents=True, exist_ok=True)
    make_raw(*arguments, **settings).save(path, fmt="double", verbose="error")
    return path


def pulses(codes, seconds=10, width=3, rest=0):
    """A trigger channel from a mapping of sample to code."""
    channel = np.full(round(seconds * SFREQ), float(rest))
    for sample, code in codes.items():
        channel[sample : sample + width] = code
    return channel


def write_edf(path, signals, unit="uV", starts=None, events=(), claimed=None, limit=3276.7):
    """Write records of 1 s. ``starts`` are their times, which makes the file EDF+D.

    A channel called Status is stored as it is, as BioSemi does.
    """
    width = 3 if path.suffix == ".bdf" else 2
    most = 256**width // 2 - 1
    count = len(next(iter(signals.values()))) // SFREQ
    units = [unit] * len(signals) if isinstance(unit, str) else unit
    rows = [
        (name, "", own, -limit, limit, -most, most, "", len(x) // count, "")
        for (name, x), own in zip(signals.items(), units, strict=True)
    ]
    rows.append(("EDF Annotations", "", "", -1, 1, -most - 1, most, "", 300, ""))
    fixed = ["X", "X", "01.01.20", "00.00.00", 256 * (len(rows) + 1)]
    fixed += ["EDF+C" if starts is None else "EDF+D", claimed or count, 1, len(rows)]
    sizes = (80, 80, 8, 8, 8, 44, 8, 8, 4)
    text = "".join(str(value).ljust(size) for value, size in zip(fixed, sizes, strict=True))
    for column, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        text += "".join(str(row[column]).ljust(size) for row in rows)
    content = (b"\xffBIOSEMI" if width == 3 else b"0       ") + text.encode("latin-1")
    for record in range(count):
        for name, x in signals.items():
            piece = np.reshape(x, (count, -1))[record]
            digital = np.rint(piece if name == "Status" else piece * most / limit).astype("<i4")
            content += digital.view(np.uint8).reshape(-1, 4)[:, :width].tobytes()
        notes = f"+{record if starts is None else starts[record]}\x14\x14\x00"
        notes += "".join(f"+{at}\x14{name}\x14\x00" for at, name in events if record == 0)
        content += notes.encode().ljust(300 * width, b"\x00")
    path.write_bytes(content)
    return path


def eeg(seconds=10):
    return dict(zip(NAMES, microvolts(seconds), strict=True))


def write_brainvision(folder, stem="a", events=((100, 1), (900, 2)), seed=0):
    pybv.write_brainvision(
        data=microvolts(seed=seed) * 1e-6,
        sfreq=SFREQ,
        ch_names=NAMES,
        fname_base=stem,
        folder_out=folder,
        events=np.array(events),
    )
    return folder / f"{stem}.vhdr"


def cell(items):
    """A MATLAB cell array for ``savemat``."""
    array = np.empty((1, len(items)), dtype=object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def write_rows(path, rows, separator=",", encoding="utf-8"):
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows), encoding)
    return path


def write_v73(path, variables):
    """MATLAB's HDF5 layout: dicts are structs, lists are cells, tuples of dicts struct arrays."""

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, content in value.items():
                put(item, field, content)
        elif isinstance(value, tuple):
            item, kind = group.create_group(name), "struct"
            for field in value[0]:
                item[field] = references([one[field] for one in value])
        elif isinstance(value, list):
            item, kind = group.create_dataset(name, data=references(value)), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], np.uint16)
            item, kind = group.create_dataset(name, data=codes), "char"
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T * 1.0), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def references(values):
        store = file.require_group("#refs#")
        return np.array([[put(store, str(len(store)), v).ref] for v in values], h5py.ref_dtype)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path
