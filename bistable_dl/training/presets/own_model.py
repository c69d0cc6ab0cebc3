"""Which decoder runs a user's model."""

import inspect
from collections.abc import Mapping
from typing import Any

from bistable_dl._code import Code, CodeError


def preset_for(code: Code, options: Mapping[str, Any]) -> str | None:
    """Return the preset that goes around a model, or ``None`` if it gives a whole ``Decoder``."""
    from bistable_dl.training.decoder import Decoder

    made = code.load()
    if code.is_function:
        made = _sample(code, options)
    if isinstance(made, Decoder):
        return None
    if made is None or hasattr(made, "forward"):
        return "_own"
    if hasattr(made, "fit"):
        return "_estimator"
    what = "is" if made is code.load() else "returns"
    kind = f"the class {made.__name__}" if inspect.isclass(made) else type(made).__name__
    raise CodeError(
        f"model={code} {what} {kind}. A model is an nn.Module, a LightningModule, a scikit-learn "
        f"estimator, a Decoder, or a function that returns one.{code.where()}"
    )


def _sample(code: Code, options: Mapping[str, Any]) -> Any:
    """Call a function before the trials are known, to see what kind of thing it returns."""
    import numpy as np

    from bistable_dl.training.decoders.scikit import shapes
    from bistable_dl.trials import Trials

    trials = Trials.from_arrays(np.zeros((2, 16, 512)), ["a", "b"], sfreq=128)
    try:
        return code.call(options, **shapes(trials))
    except CodeError:
        if not set(shapes(trials)) & set(code.parameters()[0]) and "${" not in repr(options):
            raise
        return None  # it may need the real shapes, as networks do; it is tried on those later
