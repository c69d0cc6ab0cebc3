"""``bistable-dl report``: compare all the results under a folder."""

import argparse
from pathlib import Path


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bistable-dl report",
        description="Compare all the results under a folder. Writes report.html, summary.csv and "
        "comparisons.csv there, and LaTeX tables, SVG figures and methods text in its report/.",
    )
    add = parser.add_argument
    add("folder", nargs="?", default="runs", metavar="OUT", help="train's out= (default: runs)")
    add(
        "--metric",
        choices=("accuracy", "balanced_accuracy", "roc_auc"),
        default="accuracy",
        help="the score to rank and test by (default: accuracy)",
    )
    add(
        "--test",
        choices=("permutation", "wilcoxon"),
        default="permutation",
        help="the paired test over subjects (default: permutation)",
    )
    add("--to", metavar="FOLDER", help="write here in place of OUT")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)

    from bistable_dl._viz.text import printable
    from bistable_dl.cli.console import progress_bar, say
    from bistable_dl.errors import InputError
    from bistable_dl.results.report.document import FILES, compare, refresh_run_reports
    from bistable_dl.results.report.tables import meta_analysis_table

    folder = Path(arguments.folder.removeprefix("out=")).expanduser()
    target = Path(arguments.to).expanduser() if arguments.to else folder
    report = compare(folder, metric=arguments.metric, test=arguments.test)
    if target.exists() and not target.is_dir():
        raise InputError(f"--to {target} must name a folder, and is a file.")
    page = report.write(target)
    with progress_bar("Pages of single runs") as progress:
        refresh_run_reports(report.runs, progress)
    for section in report.sections:
        title, _, rest = section.leaderboard.to_text().partition("\n")
        say(title, "bold")
        say(f"{rest}\n{printable(section.findings)}\n")
    if len(report.meta_analysis):
        say(meta_analysis_table(report.meta_analysis, 10).to_text() + "\n")
    for reason in report.unread:
        say(f"Left out: {reason}", "yellow")
    say(f"Report: {page}")
    say(f"Tables and figures: {target / 'summary.csv'}, comparisons.csv and {FILES}/")
    return 0
