"""``bistable-dl analyze``: the options of each analysis."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence

from bistable_dl.cli.config.study_arguments import Parser, split_overrides

_EXAMPLES = """\
Each analysis takes the data=... and data.key=... overrides of `train`, and out=FOLDER.

  bistable-dl analyze erp
  bistable-dl analyze spectra data=recordings data.path=/study 'data.classes={left:T1,right:T2}'
  bistable-dl analyze alertness --compare cohort ambiguity
  bistable-dl analyze association data.subjects=[1] --per class --surrogates 99
"""


def _parser() -> Parser:
    parser = Parser(
        prog="bistable-dl analyze",
        description="Analyse a study, and write CSV tables and figures.",
        epilog=_EXAMPLES,
    )
    analyses = parser.add_subparsers(dest="analysis", metavar="ANALYSIS", required=True)

    def add(name: str, purpose: str) -> argparse.ArgumentParser:
        return analyses.add_parser(name, help=purpose, description=purpose, epilog=_EXAMPLES)

    erp = add("erp", "class means and their differences, with scalp maps")
    erp.add_argument(
        "--window",
        dest="windows",
        nargs=2,
        type=float,
        action="append",
        metavar=("START", "END"),
        help="seconds to map and test; may be repeated (default: every 0.2 s)",
    )

    spectra = add("spectra", "wavelet spectra per class, and their difference per subject")
    spectra.add_argument("--fmin", type=float, default=1.0, help="Hz (default: 1)")
    spectra.add_argument("--fmax", type=float, default=35.0, help="Hz (default: 35)")

    alertness = add("alertness", "trial types, scenarios and G (default: data=alertness)")
    alertness.add_argument(
        "--compare",
        nargs="+",
        metavar="COLUMN",
        help="trial columns to compare (default: cohort, ambiguity, distraction and condition)",
    )
    alertness.add_argument(
        "--reaction-time",
        metavar="COLUMN",
        help="seconds to the button press (default: reaction_time, else 1 s)",
    )
    for wavelets in (spectra, alertness):
        wavelets.add_argument(
            "--normalization",
            choices=("amplitude", "energy"),
            default="amplitude",
            help="equal peaks for equal amplitudes (default), or wavelets of unit energy",
        )

    association = add("association", "h-squared, delay and direction for all channel pairs")
    option = association.add_argument
    option(
        "--per",
        choices=("recording", "class"),
        default="recording",
        help="each whole recording (default), or each subject's trials of a class",
    )
    option("--window", type=float, metavar="S", help="slide a window of this length through each")
    option("--step", type=float, metavar="S", help="between windows (default: half a window)")
    option("--max-shift", type=float, default=0.2, metavar="S", help="each way (default: 0.2)")
    option("--bins", type=int, default=10, metavar="N", help="of the source (default: 10)")
    option(
        "--surrogates",
        type=int,
        default=0,
        metavar="N",
        help="for p-values; each takes as long as the analysis itself (default: 0)",
    )
    option(
        "--pair",
        dest="pairs",
        nargs=2,
        action="append",
        metavar=("SOURCE", "TARGET"),
        help="curves to draw; may be repeated (default: the three strongest)",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    flags, overrides = split_overrides(argv)
    options = vars(_parser().parse_args(flags))

    from bistable_dl.cli.analyze import association as analyze_association
    from bistable_dl.cli.analyze import trials
    from bistable_dl.cli.analyze.output import Output

    name = options.pop("analysis")
    commands: dict[str, Callable[..., None]] = {
        "erp": trials.run_erp,
        "spectra": trials.run_spectra,
        "alertness": trials.run_alertness,
        "association": analyze_association.run_association,
    }
    output = Output(name, overrides, options)
    commands[name](output, **options)
    output.finish()
    return 0
