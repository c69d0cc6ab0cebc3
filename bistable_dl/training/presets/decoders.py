"""Decoders with the recipes of ``conf/``, for scripts and notebooks that do without Hydra."""

from typing import Any

from bistable_dl._code import pinned
from bistable_dl.errors import InputError
from bistable_dl.training.decoder import Decoder
from bistable_dl.training.presets.choosing import configure, refuse_unused
from bistable_dl.training.presets.files import Presets
from bistable_dl.training.presets.keys import Setting
from bistable_dl.training.presets.sections import PARTS, assemble_decoder


def make_decoder(name: Any, /, optimizer: Any = None, **settings: Any) -> Decoder:
    """Return the decoder that ``model=name`` gives on the command line.

    Parameters
    ----------
    name
        A preset, ``"FILE.py:Name"``, or the object itself: an ``nn.Module``, a
        ``LightningModule``, a scikit-learn estimator, a ``Decoder``, or a function that returns
        one.
    optimizer
        A name, which brings this model's recipe for it; a torch class; or settings such as
        ``AdamW(lr=1e-3)``. Default: the model's own.
    **settings
        ``model.`` keys, and the groups ``loss``, ``scheduler``, ``callbacks``, ``datamodule``,
        ``augment``, ``adapt`` and ``trainer``, by name or as objects. A group's keys are spelled
        with two underscores, as in scikit-learn.

    Returns
    -------
    Decoder
        The settings, not yet fitted.

    Examples
    --------
    >>> make_decoder("rms_mlp", hidden=[10, 5], optimizer__restarts=100)
    >>> make_decoder(MyNet, options={"width": 32}, loss=focal, trainer__gradient_clip_val=1)
    """
    given = [Setting("model", name, "model")]
    for word, value in {"optimizer": optimizer, **settings}.items():
        key = word.replace("__", ".")
        if key.partition(".")[0] not in (*PARTS, "model"):
            key = f"model.{key}"
        if value is not None or key not in PARTS:
            given.append(Setting(key, value, word, "+" if key.startswith("trainer.") else ""))
    with pinned():
        config, verdicts = configure(Presets(), given)
        try:
            refuse_unused([verdicts])
        except InputError as error:
            raise InputError(str(error).replace("mean 'model.", "mean '")) from None
        decoder: Decoder = assemble_decoder(config)
    return decoder
