"""Necker cube images, and randomised schedules with the papers' timings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.simulation.folders import new_folder


@dataclass(frozen=True)
class Timing:
    """An experiment's contrasts and trial count, and its ranges of durations in seconds."""

    contrasts: tuple[float, ...]
    trials: int
    cube: tuple[float, float]
    pause: tuple[float, float]
    question: float | None = None


_HRAMOV = (0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)
TIMINGS = {
    "key": Timing(_HRAMOV, 400, cube=(0.8, 1.3), pause=(2.0, 3.0)),
    "voice": Timing(_HRAMOV, 200, cube=(0.8, 1.3), pause=(5.0, 7.0), question=3.0),
    "alertness": Timing((0.15, 0.35, 0.45, 0.55, 0.65, 0.85), 400, (1.0, 1.5), (5.0, 5.5)),
}


def presentation_schedule(
    design: str = "key",
    trials: int | None = None,
    contrasts: Sequence[float] | None = None,
    seed: int | np.random.Generator = 0,
) -> pd.DataFrame:
    """Draw a randomised schedule for presenting Necker cubes.

    Parameters
    ----------
    design
        Whose timings: ``key`` or ``voice`` (Hramov et al. 2017), or ``alertness`` (Maksimenko et
        al. 2017).
    trials
        The number of cubes. Default: that experiment's.
    contrasts
        From 0 to 1. They are shuffled and equally frequent, to within one. Default: that
        experiment's.
    seed
        Decides the order and the durations. Give each session its own.

    Returns
    -------
    pandas.DataFrame
        A row per cube: ``trial, onset, duration, contrast, pause``, in seconds. ``voice`` adds
        ``question``, the time at which to ask for the answer.
    """
    check_choice("design", design, TIMINGS)
    check_number("trials", trials, at_least=1, integer=True, optional=True)
    timing = TIMINGS[design]
    levels = timing.contrasts if contrasts is None else tuple(contrasts)
    if not levels:
        raise InputError("contrasts is empty; give at least one number from 0 to 1.")
    for level in levels:
        check_number("contrast", level, at_least=0, at_most=1)
    rng, n = np.random.default_rng(seed), trials or timing.trials
    contrast = rng.permutation(np.resize(rng.permutation(levels), n))
    duration, pause = rng.uniform(*timing.cube, n).round(3), rng.uniform(*timing.pause, n).round(3)
    onset = np.r_[0, np.cumsum(duration + pause)[:-1]].round(3)
    columns = {"onset": onset, "duration": duration, "contrast": contrast, "pause": pause}
    if timing.question is not None:
        columns["question"] = (onset + duration + timing.question).round(3)
    return pd.DataFrame({"trial": np.arange(1, n + 1), **columns})


def necker_cube(contrast: float, size: int = 512) -> NDArray[np.uint8]:
    """Draw a Necker cube on white, with a red fixation dot.

    Parameters
    ----------
    contrast
        That of the three edges that meet in the left inner corner (0 is white, 1 is black). Those
        in the right inner corner have one minus that, and the outline 1. So at 0 the cube is solid,
        with its front face at the lower left.
    size
        Pixels a side.

    Returns
    -------
    numpy.ndarray
        An RGB image, ``(size, size, 3)`` of uint8.
    """
    check_number("contrast", contrast, at_least=0, at_most=1)
    check_number("size", size, at_least=32, at_most=4096, integer=True)
    # Points are complex numbers, in units of the image's width.
    axis = (np.arange(size) + 0.5) / size - 0.5
    pixels = axis - 1j * axis[:, None]
    edges = np.array([0.6, 0.6j, 0.24 + 0.24j])
    near = -edges.sum() / 2
    left, right = near + edges[2], near + edges[0] + edges[1]
    left_ends = left + edges * [1, 1, -1]
    right_ends = right - edges * [1, 1, -1]
    lines = [(contrast, left, end) for end in left_ends]
    lines += [(1 - contrast, right, end) for end in right_ends]
    lines += [(1.0, left_ends[i], right_ends[j]) for i in range(3) for j in range(3) if i != j]

    def coverage(distance: NDArray[np.float64], radius: float) -> NDArray[np.float64]:
        return np.clip((radius - distance) * size + 0.5, 0, 1)

    ink = np.zeros((size, size))
    for darkness, start, end in lines:
        along = np.clip(((pixels - start) / (end - start)).real, 0, 1)
        distance = np.abs(pixels - start - along * (end - start))
        # The darker edge wins where two cross, so that crossings give no cue of their own.
        ink = np.maximum(ink, darkness * coverage(distance, 0.006))
    dot = coverage(np.abs(pixels), 0.012)[..., None]
    image = (1 - ink)[..., None] * (1 - dot) + dot * [1, 0, 0]
    return np.round(255 * image).astype(np.uint8)


def write_stimuli(schedule: pd.DataFrame, folder: str | Path, size: int = 512) -> None:
    """Write a PNG for each of a schedule's contrasts, and ``schedule.csv`` that names them."""
    from matplotlib.image import imsave

    names = {contrast: f"necker_{contrast}.png" for contrast in sorted(set(schedule["contrast"]))}
    with new_folder(Path(folder)) as draft:
        for contrast, name in names.items():
            imsave(draft / name, necker_cube(contrast, size))
        table = schedule.assign(image=schedule["contrast"].map(names))
        table.to_csv(draft / "schedule.csv", index=False)
