"""What a second worker gains, and how soon a finished sweep is recognised.

Both time the whole ``bistable-dl train`` command, from process start to exit, on the simulated
Necker study with its trials already cached.

Workers: ``rms_mlp`` through 12 leave-subject-out folds, with one single-threaded worker and with
two. Each fold has 20 restarts.

Recognition: a sweep of 84 configurations (``lda``, 84 seeds) with 12 folds each, 1,008 folds in
all, run again after it has finished.
"""

import tempfile
from functools import partial

from benchmarks.harness import Result, train

RESTARTS = 20


_train = partial(train, "logger=none")


def run() -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        cache = f"cache={folder}/cache"
        _train(cache, f"out={folder}/warm", "protocol.fold=0", "optimizer.restarts=1")
        long = [cache, f"optimizer.restarts={RESTARTS}"]
        one = _train(*long, f"out={folder}/one")
        two = _train(*long, f"out={folder}/two", "workers=2", threads=2)
        sweep = [cache, f"out={folder}/sweep", "-m", "model=lda", "seed=range(84)"]
        sweep.append("data.channels=[O1,O2]")
        first = _train(*sweep)
        again = _train(*sweep)
    return [
        Result(
            "two workers on a 12-fold evaluation",
            "one single-threaded worker",
            one / two,
            floor=1.7,
            detail=f"{two:.0f} s against {one:.0f} s",
        ),
        Result(
            "recognising a finished sweep of 1,008 folds",
            "",
            again,
            unit="s",
            floor=10,
            lower_is_better=True,
            detail=f"the sweep itself took {first:.0f} s",
        ),
    ]
