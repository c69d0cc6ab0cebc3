"""``bistable-dl monitor``: the options of the brain-computer interface."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from bistable_dl.cli.config.study_arguments import Parser, split_overrides

_EXAMPLES = """\
  bistable-dl monitor data=alertness --speed 10       # replay a simulated subject
  bistable-dl monitor --replay sub-01.vhdr --stimulus 'S  1'
  bistable-dl monitor --stimulus cube --decoder decoder.bdl       # live, from LSL

With data=... overrides, the study's first recording is replayed. Ctrl-C ends a session.
"""


def _parser() -> Parser:
    parser = Parser(
        prog="bistable-dl monitor",
        description="Follow the alertness G live, from Lab Streaming Layer or a recording.",
        epilog=_EXAMPLES,
    )
    add = parser.add_argument_group("input").add_argument
    add("--eeg", metavar="NAME", help="LSL signal (default: the only stream of type EEG)")
    add("--markers", metavar="NAME", help="LSL markers (default: the only one of type Markers)")
    add("--unit", help="of the LSL signal, such as uV, where a decoder needs it")
    add("--replay", metavar="FILE", help="read this recording in place of LSL")
    add("--speed", type=float, metavar="X", help="of a replay (default: 1; 0: as fast as it can)")
    add("--stimulus", nargs="+", metavar="MARKER", help="markers to score (default: stimulus)")
    add("--channels", nargs="+", metavar="NAME", help="for G (default: O1 O2 P3 P4 Pz)")
    add(
        "--max-gap",
        type=float,
        default=0.1,
        metavar="S",
        help="time stamps may stray this far before samples count as missing (default: 0.1)",
    )
    add = parser.add_argument_group("G and its threshold").add_argument
    add("--average", type=int, default=6, metavar="N", help="stimuli in one G (default: 6)")
    add(
        "--baseline",
        type=float,
        default=240.0,
        metavar="S",
        help="calibration, from the first stimulus (default: 240)",
    )
    add(
        "--margin",
        type=float,
        default=0.0,
        metavar="SD",
        help="lower the threshold from the baseline's mean by this many deviations (default: 0)",
    )
    add("--threshold", type=float, metavar="G", help="use this one, without calibration")
    add("--normalization", choices=("amplitude", "energy"), default="amplitude", help="of wavelets")
    add = parser.add_argument_group("output").add_argument
    add("--log", type=Path, metavar="FILE", help="default: <out>/monitor/<date>-<time>.csv")
    add("--decoder", type=Path, metavar="FILE", help="also predict each stimulus with this decoder")
    add("--model", metavar="FILE.py:Name", help="your own code, if the decoder was trained with it")
    add(
        "--lookahead",
        type=float,
        default=0.0,
        metavar="S",
        help="delay predictions, so that zero-phase filters see this much future (default: 0)",
    )
    add("--publish", action="store_true", help="send markers over LSL in a replay too")
    add("--no-tone", action="store_true", help="stay silent")
    return parser


def main(argv: Sequence[str]) -> int:
    flags, overrides = split_overrides(argv)
    options = _parser().parse_args(flags)

    from bistable_dl.cli.monitor.session import run_monitor

    run_monitor(options, overrides)
    return 0
