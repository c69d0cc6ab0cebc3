"""Results folders with planted accuracies, written through the real store."""

import numpy as np
import pandas as pd

from bistable_dl._cache.hashing import digest
from bistable_dl.results.run import FoldResult
from bistable_dl.results.store import Store


def planted_run(
    out,
    hits,
    *,
    model="lda",
    data="study",
    seed=0,
    n=20,
    classes=("left", "right"),
    protocol="leave_subject_out",
    settings=None,
    missing=0,
    tags=None,
    history=(),
    validation=None,
    details=None,
    **record,
):
    """Write a run in which each subject has ``hits[subject]`` of ``n`` trials right.

    ``hits`` may be a list. With ``tags=(name, values)`` it has a row of subjects for each value.
    ``settings`` are dotted config keys; ``missing`` folds are left unfinished.
    """
    tag, values = tags or (None, [None])
    rows = hits if tags else [hits]
    rows = [r if isinstance(r, dict) else {f"s{k + 1}": h for k, h in enumerate(r)} for r in rows]
    subjects = list(rows[0])
    config = {
        "data": {"id": data},
        "model": {"id": model},
        "optimizer": {"id": "none"},
        "protocol": {"id": protocol},
        "search": {"id": "none"},
    }
    for key, value in (settings or {}).items():
        group, name = key.split(".")
        config[group][name] = value
    y = np.arange(n) % len(classes)
    table = pd.DataFrame(
        {"trial": f"{subject}/{k}", "subject": subject, "label": classes[y[k]]}
        for subject in subjects
        for k in range(n)
    )
    inputs = record.pop("inputs", {data: digest(data)})
    store = Store(out / f"run-{digest([config, seed, inputs])[:10]}")
    plan = [(v, s, h) for v, row in zip(values, rows, strict=True) for s, h in row.items()]
    described = {
        "name": store.path.name,
        "data": data,
        "model": model,
        "protocol": protocol,
        "seed": seed,
        "setup_digest": digest([config, inputs, classes]),
        "protocol_digest": digest(config["protocol"]),
        "trials_digest": digest([inputs, table.to_numpy()]),
        "n_folds": len(plan),
        "tags": [tag] if tag else [],
        "classes": list(classes),
        "simulated": False,
        "uses_test_signals": False,
        "n_trials": len(table),
        "subjects": subjects,
        "ch_names": ["C3", "C4"],
        "sfreq": 100.0,
        "tmin": 0.0,
        "n_times": 100,
        "dropped": [],
        "notes": [],
        "inputs": inputs,
        "versions": {"bistable-dl": "0.1.0", "mne": "1.13"},
    }
    store.begin(config | {"seed": seed}, described | record, table)
    for index, (value, subject, right) in enumerate(plan[: len(plan) - missing]):
        answers = np.where(np.arange(n) < right, y, (y + 1) % len(classes))
        store.save(
            FoldResult(
                index=index,
                tags={tag: value} if tag else {},
                trials=[f"{subject}/{k}" for k in range(n)],
                probabilities=np.eye(len(classes))[answers].tolist(),
                n_train=n,
                n_validation=0,
                fit_seconds=0.5 * len(model),
                validation_score=validation,
                details=details[index] if details else {},
                history=list(history),
            )
        )
    return store.assemble()
