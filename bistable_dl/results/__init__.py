"""Results on disk, and what is made of them: scores, comparisons, pages and W&B runs."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.results.accuracy_table import AccuracyTable as AccuracyTable
    from bistable_dl.results.report import Report as Report
    from bistable_dl.results.report import compare as compare
    from bistable_dl.results.run import Run as Run
    from bistable_dl.results.run import find_runs as find_runs
    from bistable_dl.results.run import open_run as open_run
    from bistable_dl.results.scores import chance_threshold as chance_threshold
    from bistable_dl.results.sen_bands import BandTests as BandTests
    from bistable_dl.results.sen_conditions import ConditionCurves as ConditionCurves
    from bistable_dl.results.sen_conditions import ConditionTable as ConditionTable
    from bistable_dl.results.sen_conditions import FusionCurves as FusionCurves
    from bistable_dl.results.sen_selection import KeptComponents as KeptComponents
    from bistable_dl.results.sen_selection import SelectedSources as SelectedSources
    from bistable_dl.results.tracking import WandB as WandB

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "accuracy_table": ["AccuracyTable"],
        "report": ["Report", "compare"],
        "run": ["Run", "find_runs", "open_run"],
        "scores": ["chance_threshold"],
        "sen_bands": ["BandTests"],
        "sen_conditions": ["ConditionCurves", "ConditionTable", "FusionCurves"],
        "sen_selection": ["KeptComponents", "SelectedSources"],
        "tracking": ["WandB"],
    },
)
