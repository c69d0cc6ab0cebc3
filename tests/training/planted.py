"""Trials that every decoder can tell apart."""

import numpy as np

from tests.toy import toy_trials


def planted(classes=2, scale=1.0):
    """Two subjects to train on and one to test.

    Scaling each channel onto [-1, 1] all but removes the toy's symmetric effect. A tall, brief
    peak on the same channel survives that, as it pushes the other samples toward -1.
    """
    trials = toy_trials(subjects=3, classes=classes, effect=1.5)
    data = trials.data.copy()
    data[np.arange(len(trials)), -1 - trials.y, 30:34] += 15e-5
    trials = trials.with_data(data * scale)
    return trials.select(slice(0, 48)), trials.select(slice(48, None))
