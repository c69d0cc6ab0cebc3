"""Protocols, nested search, and running a decoder through them."""

from typing import TYPE_CHECKING

from bistable_dl._lazy import lazy_exports

if TYPE_CHECKING:
    from bistable_dl.evaluation.audit import run_audit as run_audit
    from bistable_dl.evaluation.fitting import cross_validate as cross_validate
    from bistable_dl.evaluation.folds import Fold as Fold
    from bistable_dl.evaluation.folds import Protocol as Protocol
    from bistable_dl.evaluation.folds import Split as Split
    from bistable_dl.evaluation.protocols import CrossCondition as CrossCondition
    from bistable_dl.evaluation.protocols import CrossSession as CrossSession
    from bistable_dl.evaluation.protocols import LearningCurve as LearningCurve
    from bistable_dl.evaluation.protocols import LeaveSubjectOut as LeaveSubjectOut
    from bistable_dl.evaluation.protocols import PooledKFold as PooledKFold
    from bistable_dl.evaluation.protocols import Transfer as Transfer
    from bistable_dl.evaluation.protocols import WithinSubject as WithinSubject
    from bistable_dl.evaluation.runner import evaluate as evaluate
    from bistable_dl.evaluation.search import GridSearch as GridSearch
    from bistable_dl.evaluation.search import OptunaSearch as OptunaSearch

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        "audit": ["run_audit"],
        "fitting": ["cross_validate"],
        "folds": ["Fold", "Protocol", "Split"],
        "protocols": [
            "CrossCondition",
            "CrossSession",
            "LearningCurve",
            "LeaveSubjectOut",
            "PooledKFold",
            "Transfer",
            "WithinSubject",
        ],
        "runner": ["evaluate"],
        "search": ["GridSearch", "OptunaSearch"],
    },
)
