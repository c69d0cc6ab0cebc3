"""``bistable-dl predict``: apply a saved decoder to recordings."""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bistable_dl.cli.console import progress_bar, say
from bistable_dl.errors import InputError, check_number, listing

if TYPE_CHECKING:
    import pandas as pd

    from bistable_dl.io.recording import Source
    from bistable_dl.training.export.saved_decoder import SavedDecoder

_EXAMPLES = """\
examples:
  bistable-dl train ... export=decoder.bdl                 save a decoder
  bistable-dl predict decoder.bdl new/*.edf                a row for each event it knows
  bistable-dl predict decoder.bdl rest.fif --step 0.5      slide along, without events
  bistable-dl predict decoder.bdl new/ 'data.classes={left:11,right:12}'   other event codes
  bistable-dl predict decoder.bdl new/ data.stimulus=cue   events that carry no label
  bistable-dl predict decoder.bdl new/ --model my_net.py:MyNet   your own network
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bistable-dl predict",
        description="Apply a saved decoder to raw recordings, with its own preprocessing.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("decoder", type=Path, help="a file from `bistable-dl train export=FILE`")
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="FILE",
        help="recordings, folders or glob patterns; and any data.KEY=VALUE for how to read them",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("predictions.csv"), help="default: predictions.csv"
    )
    parser.add_argument(
        "--step", type=float, metavar="SECONDS", help="ignore events; predict this often"
    )
    parser.add_argument(
        "--model",
        metavar="FILE.py:Name",
        help="your own model, if the decoder was trained with one",
    )
    parser.add_argument(
        "--data", metavar="FILE.py:Name", help="your own Study, if it cut the training trials"
    )
    return parser


def main(argv: list[str]) -> int:
    options = _parser().parse_intermixed_args(argv)
    check_number("--step", options.step, above=0, optional=True)
    out = options.out.expanduser()
    if out.is_dir() or out.suffix.lower() != ".csv":
        raise InputError(f"--out {out} must name a CSV file, such as predictions.csv.")
    overrides = [word for word in options.inputs if word.startswith("data.") and "=" in word]
    paths = [word for word in options.inputs if word not in overrides]
    if not paths:
        raise InputError("Name at least one recording, folder or glob pattern.")

    import pandas as pd

    from bistable_dl._cache.csvfile import write_csv
    from bistable_dl.training.export.saving import load_decoder

    decoder = load_decoder(options.decoder, options.model, options.data)
    decoder = decoder.reading(**_data_keys(overrides))
    say(f"Decoder: {decoder}")
    recordings = _recordings(decoder, paths, out)
    tables, failures = _predict_all(decoder, recordings, options.step)
    if tables:
        table = pd.concat(tables, ignore_index=True)
        write_csv(table, out)
        _summarise(table, decoder.classes)
        say(f"Predictions, {len(table)} rows: {out}")
    for failure in failures:
        print(f"error: {failure}", file=sys.stderr)
    if failures and tables:
        print(f"{len(failures)} of {len(recordings)} recordings are left out.", file=sys.stderr)
    return 2 if failures else 0


def _data_keys(overrides: list[str]) -> dict[str, Any]:
    if not overrides:
        return {}
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
    except HydraException as error:
        raise InputError(f"Cannot read {listing(overrides)}: {error}".splitlines()[0]) from error
    for override in parsed:
        if override.is_sweep_override():
            raise InputError(f"{override.input_line} has several values. Write a list as [a,b].")
    return {override.key_or_group.removeprefix("data."): override.value() for override in parsed}


def _recordings(decoder: SavedDecoder, paths: list[str], out: Path) -> dict[str, Source]:
    """Return each recording once, by its main file's path as the user would write it."""
    from bistable_dl.io.recording import ReadOptions

    found: list[tuple[Path, Source]] = []
    for path in paths:
        try:
            sources = decoder.sources(path)
        except InputError as error:
            raise InputError(str(error).replace("data.path=", "")) from error
        seen = {file.resolve() for file, _ in found}
        for source in sources:
            files = source.files(decoder.study or ReadOptions())
            if out.resolve() in [file.resolve() for file in files]:
                raise InputError(f"--out {out} is a part of {source.name}. Choose another file.")
            if files[0].resolve() not in seen:
                found.append((files[0], source))
    # One file can hold several subjects, and files in different folders can share a name.
    shared, names = Counter(file for file, _ in found), Counter(s.name for _, s in found)
    recordings = {}
    for file, source in found:
        name = str(file) if shared[file] == 1 else f"{file}:{source.subject}"
        recordings[name] = source if names[source.name] == 1 else replace(source, name=name)
    return recordings


def _predict_all(
    decoder: SavedDecoder, recordings: dict[str, Source], step: float | None
) -> tuple[list[pd.DataFrame], list[str]]:
    """Predict each recording. One that cannot be used does not cost the others."""
    from bistable_dl.simulation.folders import is_simulated

    tables, failures = [], []
    notes: Counter[str] = Counter()
    dropped: Counter[str] = Counter()
    with progress_bar("Predicting") as progress:
        for done, (name, source) in enumerate(recordings.items(), 1):
            try:
                trials = decoder.trials(source, step)
                table = decoder.predict(trials)
            except InputError as error:
                failures.append(str(error))
            else:
                simulated = table["simulated"] | is_simulated(name)
                tables.append(table.assign(recording=name, simulated=simulated))
                notes.update(set(trials.provenance.notes))
                dropped.update(trials.provenance.dropped["reason"])
            progress(done, len(recordings))
    for note, count in sorted(notes.items()):
        say(f"Note ({count} of {len(recordings)} recordings): {note}")
    for reason, count in dropped.items():
        say(f"{count} trials got no prediction: {reason}.")
    return tables, failures


def _summarise(table: pd.DataFrame, classes: tuple[str, ...]) -> None:
    from bistable_dl.results.scores import score

    mark = " (simulated)" if table["simulated"].any() else ""
    counts = table["predicted"].value_counts()
    say(f"Predicted{mark}: " + ", ".join(f"{counts.get(name, 0)} {name}" for name in classes))
    if len(labelled := table[table["label"] != ""]):
        scores = score(labelled, classes)
        say(
            f"Accuracy on {len(labelled)} labelled trials{mark}: {100 * scores['accuracy']:.1f} % "
            f"(balanced {100 * scores['balanced_accuracy']:.1f} %). It is a fair test only on "
            "recordings that the decoder was not trained on."
        )
