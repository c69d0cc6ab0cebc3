"""``bistable-dl simulate``: write a simulated study as BIDS, or stimuli for a real one."""

import argparse
import shlex
from pathlib import Path

from bistable_dl.cli.console import progress_bar, say
from bistable_dl.errors import InputError, check_number

_EXAMPLES = """\
examples:
  bistable-dl simulate --out necker                       12 subjects' EEG, as BIDS
  bistable-dl simulate data=meg_switch data.effect=0.5 'data.simulation={subjects:3}' --out switch
  bistable-dl simulate stimuli --design voice --out cubes   see: simulate stimuli --help
"""


def main(argv: list[str]) -> int:
    if argv[:1] == ["stimuli"]:
        return _stimuli(argv[1:])
    parser = argparse.ArgumentParser(
        prog="bistable-dl simulate",
        description="Write a simulated study as BIDS: its recordings, before any preprocessing.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="data=necker_eeg (default), meg_imagery, meg_switch or alertness; data.effect, "
        "data.seed, data.subjects and data.simulation",
    )
    parser.add_argument("--out", type=Path, help="a new folder, or out=; default: simulated/STUDY")
    options = parser.parse_intermixed_args(argv)
    return _study(options.overrides, options.out)


def _study(overrides: list[str], out: Path | None) -> int:
    from bistable_dl.cli.config.objects import build_study, compose, folder
    from bistable_dl.simulation import write_bids
    from bistable_dl.studies.base import Paradigm

    config = compose(overrides)
    keys = {override.partition("=")[0] for override in overrides}
    if "seed" in keys:
        raise InputError("seed never changes data. The simulator's seed is data.seed.")
    study = build_study(config)
    if not isinstance(study, Paradigm) or study.path is not None:
        raise InputError(
            "simulate takes data=necker_eeg, meg_imagery, meg_switch or alertness, without "
            "data.path. The folder to write is --out."
        )
    if out is None:
        out = folder(config, "out") if "out" in keys else Path("simulated", study.kind)
    sources, out = study.sources(), out.expanduser()
    with progress_bar("Simulating recordings") as progress:
        write_bids(sources, out, progress)
    size = sum(file.stat().st_size for file in out.rglob("*") if file.is_file())
    subjects = {source.subject for source in sources}
    say(
        f"Wrote {len(sources)} simulated recordings of {len(subjects)} subjects "
        f"({size / 1e6:,.0f} MB) to {out}. Train on them with:"
    )
    say(f"  bistable-dl train data={study.kind} {shlex.quote(f'data.path={out}')}")
    return 0


def _stimuli(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="bistable-dl simulate stimuli",
        description="Write Necker cube images, and a randomised schedule for presenting them.",
    )
    parser.add_argument(
        "--design",
        default="key",
        help="whose timings: key (default) or voice (Hramov 2017), or alertness (Maksimenko 2017)",
    )
    parser.add_argument(
        "--contrasts", type=float, nargs="+", metavar="C", help="0 to 1; default: the paper's"
    )
    parser.add_argument("--trials", type=int, help="number of cubes; default: the paper's")
    parser.add_argument("--size", type=int, default=512, help="pixels a side (default: 512)")
    parser.add_argument("--seed", type=int, default=0, help="give each session its own")
    parser.add_argument("--out", type=Path, default=Path("stimuli"), help="a new folder")
    options = parser.parse_args(argv)
    check_number("--seed", options.seed, at_least=0)

    from bistable_dl.simulation.stimuli import presentation_schedule, write_stimuli

    schedule = presentation_schedule(
        options.design, options.trials, options.contrasts, options.seed
    )
    write_stimuli(schedule, options.out.expanduser(), options.size)
    minutes = (schedule["duration"] + schedule["pause"]).sum() / 60
    say(
        f"Wrote {schedule['contrast'].nunique()} images and schedule.csv ({len(schedule)} trials, "
        f"{minutes:.1f} minutes) to {options.out}."
    )
    return 0
