"""``bistable-dl audit``: rerun a configuration under controls."""

import argparse
import textwrap

_CONTROLS = """\
controls:
  baseline            the configuration as given
  shuffled_labels     permuted labels, with a p-value
  frontal_only        only the channels beside the eyes
  eog_only            only the EOG
  before_event        the window before the event
  trial_order         the label from a trial's position alone
  sample_split        what splitting time samples would claim on random labels
  duplicates          a recording twice; identical or overlapping trials across a split
  class_by_recording  a class that follows from the subject, session, run or file
  table_confounds     trials matched for reaction time, contrast, hand or another column
  button_press        the part of the window that is clear of presses
  ocular_correction   ocular coefficients from the whole recording, against each trial's

example:
  bistable-dl audit data=physionet model=lda protocol.folds=4 out=runs/audit
"""
_STYLES = {"OK": "green", "CAUTION": "yellow", "WARNING": "bold red", "FAILED": "bold red"}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bistable-dl audit",
        description="Rerun a configuration under controls, and say what each implies.\n"
        "Writes audit.csv and audit.html in `out`. Finished fits are never repeated.",
        epilog=_CONTROLS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="the same overrides as train")
    add(
        "--permutations",
        type=int,
        default=20,
        metavar="N",
        help="shuffles; each costs a whole evaluation, and p is at least 1/(N+1) (default: 20)",
    )
    add("--controls", metavar="A,B", help="run only these, besides the baseline")
    add("--confounds", metavar="A,B", help="columns of the trial table (default: all that vary)")
    add("--presses", metavar="A,B", help="the events that are button presses")
    add("-cd", "--config-dir", action="append", default=[], help="a folder of your own presets")
    return parser


def _names(option: str | None) -> list[str]:
    return option.split(",") if option else []


def main(argv: list[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)

    from bistable_dl.cli.config.objects import build_evaluation, compose
    from bistable_dl.cli.console import console, progress_display, say

    config = compose(arguments.overrides, arguments.config_dir)
    evaluation = build_evaluation(config)

    from bistable_dl._viz.text import counted, printable
    from bistable_dl.evaluation.audit.findings import Status
    from bistable_dl.evaluation.audit.runner import CONTROLS, REFITTING, Audit
    from bistable_dl.evaluation.workers import Workers

    chosen = _names(arguments.controls) or CONTROLS
    confounds, presses = _names(arguments.confounds), _names(arguments.presses)
    audit = Audit(evaluation, arguments.permutations, chosen, confounds, presses)
    origin = " (SIMULATED data)" * getattr(evaluation.data, "simulated", False)
    ids = {part: config[part]["id"] for part in ("model", "data", "protocol")}
    say(f"Audit of {ids['model']} on {ids['data']}{origin}, {ids['protocol']}", "bold")
    rounds = 1 + len(set(REFITTING) & set(chosen))
    rounds += audit.permutations * ("shuffled_labels" in chosen)
    say(f"It costs up to {counted(rounds, 'evaluation')}; --permutations and --controls cut that.")
    if config["dry_run"]:
        return 0
    failed = False
    with Workers(config["workers"]) as workers, progress_display() as display:
        bar, stages = display.add_task("Starting", total=None), [""]

        def progress(stage: str, done: int, total: int) -> None:
            if stage != stages[-1]:
                stages.append(stage)
                display.reset(bar, description=stage.replace("recordings", "Preparing recordings"))
            display.update(bar, completed=done, total=total)

        for finding in audit.run(workers, progress):
            say(f"\n{finding.control}: {finding.status.value}", _STYLES.get(finding.status.name))
            width = min(console.width, 100) - 2
            say(textwrap.indent(textwrap.fill(printable(finding.explanation), width), "  "))
            failed |= finding.status is Status.FAILED
    say("\n" + textwrap.fill(audit.conclusion(), min(console.width, 100)), "bold")
    say(f"Verdicts: {evaluation.out / 'audit.csv'}")
    say(f"With the channels and times that the decoder uses: {evaluation.out / 'audit.html'}")
    return int(failed)
