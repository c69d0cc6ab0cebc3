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
        default="accuracy",
        help="the score to rank by: accuracy (default), balanced_accuracy, roc_auc, kappa, f1, or "
        "FILE.py:name for your own function of (y_true, y_pred)",
    )
    add(
        "--test",
        choices=("permutation", "wilcoxon"),
        default="permutation",
        help="test pairs on their differences (permutation, the default) or on the ranks of those",
    )
    add("--to", metavar="FOLDER", help="write here in place of OUT")
    return parser


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)

    from bistable_dl._viz.text import printable
    from bistable_dl._viz.text_table import Table
    from bistable_dl.cli.console import progress_bar, say
    from bistable_dl.errors import InputError
    from bistable_dl.results.report.document import FILES, compare, refresh_run_reports

    folder = Path(arguments.folder.removeprefix("out=")).expanduser()
    target = Path(arguments.to).expanduser() if arguments.to else folder
    report = compare(folder, metric=arguments.metric, test=arguments.test)
    if target.exists() and not target.is_dir():
        raise InputError(f"--to {target} must name a folder, and is a file.")
    page = report.write(target)
    with progress_bar("Pages of single runs") as progress:
        refresh_run_reports(report.runs, progress)

    def show(table: Table, *lines: str) -> None:
        title, _, rest = table.to_text().partition("\n")
        say(title, "bold")
        say("\n".join([rest, *map(printable, lines)]) + "\n")

    for section in report.sections:
        show(section.leaderboard, section.findings, *(f"Warning: {c}" for c in section.cautions))
    if meta := report.meta_table(10):
        show(meta)
    if len(report.boards) > 1:
        show(report.models_by_data.table())
    for reason in report.unread:
        say(f"Left out: {reason}", "yellow")
    say(f"Report: {page}")
    say(f"Tables and figures: {target / 'summary.csv'}, comparisons.csv and {FILES}/")
    return 0
