"""Which frequency bands differ between the two sides of a press (Sen et al. 2019)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bistable_dl._viz import drawing
from bistable_dl._viz.chart import COLOURS, INK, MUTED, Chart
from bistable_dl._viz.text import number, p_text
from bistable_dl._viz.text_table import Table
from bistable_dl.errors import InputError, check_choice, check_number
from bistable_dl.features.extraction import FeatureMap, Spectrum, usable_bands
from bistable_dl.features.power import BANDS, named_bands
from bistable_dl.features.sensors import motor_sensors, sensor_groups
from bistable_dl.results.comparison.entry import INCOMPLETE, run_marks
from bistable_dl.results.outputs.sen.files import write_files
from bistable_dl.results.run import Run
from bistable_dl.trials import Trials

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class BandTests:
    """A paired t-test in each band, with Bonferroni's correction.

    It compares the classes' log power, over the whole window and all sensors but the motor ones,
    within each ``group`` of trials (a press).

    Parameters
    ----------
    bands
        Names from ``BANDS``, or a mapping from name to ``[low, high]`` in Hz.
    alpha
        The level of the tests together.
    exclude_motor
        Whether to leave out the sensors over motor cortex.
    title
        Stands above the table and the figure.
    """

    bands: Any = tuple(BANDS)
    alpha: float = 0.05
    exclude_motor: bool = True
    title: str = "Band power"

    def __post_init__(self) -> None:
        named_bands(self.bands)
        check_number("alpha", self.alpha, above=0, below=1)
        check_choice("exclude_motor", self.exclude_motor, (True, False))

    def frame(self, trials: Trials) -> pd.DataFrame:
        """Return a row for each band. Differences are the first class's minus the second's."""
        bands, _ = usable_bands(named_bands(self.bands), trials.sfreq)
        excluded = motor_sensors(trials.info) if self.exclude_motor else []
        (kept,) = sensor_groups(trials.info, "global", exclude=excluded).values()
        weights = np.isin(np.arange(trials.n_chans), kept)[None] / len(kept)
        spectrum = Spectrum(bands=list(bands.values()), segment=None)
        power = FeatureMap(spectrum=spectrum, weights=weights, mixes=False, log=True)(trials)
        decibels = pd.DataFrame(10 / np.log(10) * power).set_index(trials.table["group"])
        first, second = (decibels[trials.y == k].groupby(level=0).mean() for k in (0, 1))
        differences = (first - second).dropna().to_numpy()
        if len(trials.classes) != 2 or len(differences) < 2:
            raise InputError(
                "Paired tests need two classes, and groups with trials of both, as the presses "
                f"of data=meg_switch are. Found {len(trials.classes)} classes and "
                f"{len(differences)} such groups."
            )
        test = stats.ttest_1samp(differences, 0)
        low, high = test.confidence_interval(1 - self.alpha / len(bands))
        corrected = np.minimum(test.pvalue * len(bands), 1)
        return pd.DataFrame(
            {
                "band": list(bands),
                "difference_db": differences.mean(axis=0),
                "ci_low": low,
                "ci_high": high,
                "t": test.statistic,
                "df": test.df,
                "p": test.pvalue,
                "p_bonferroni": corrected,
                "significant": corrected < self.alpha,
            }
        )

    def write(
        self, runs: Sequence[Run], stem: Path, load_trials: Callable[[Run], Trials]
    ) -> list[Path]:
        if len({run.record["trials_digest"] for run in runs}) > 1:
            raise InputError("Band tests are of one study. Run a command for each data setting.")
        trials = load_trials(runs[0])
        tests = self.frame(trials)
        marks = [mark for mark in run_marks(runs) if mark != INCOMPLETE]
        title = f"{self.title}: {trials.classes[0]} minus {trials.classes[1]}"

        def draw(figure: Figure) -> None:
            axes, x = figure.subplots(), np.arange(len(tests))
            colours = [COLOURS[0] if found else "#c5cbd3" for found in tests["significant"]]
            axes.bar(x, tests["difference_db"], 0.65, color=colours)
            axes.vlines(x, tests["ci_low"], tests["ci_high"], color=INK, linewidth=1)
            axes.axhline(0, color=MUTED, linewidth=0.9)
            drawing.name_ticks(axes, list(tests["band"]), 5.5)
            axes.set_ylabel("Difference (dB)")
            axes.set_title(f"Blue: p < {self.alpha:g} after Bonferroni's correction", loc="left")
            axes.grid(axis="y")

        table = Table(
            title=title,
            header=["band", "difference (dB)", "t", "df", "p", "corrected p"],
            rows=[
                [
                    *(row["band"], number(row["difference_db"], "+.2f"), number(row["t"])),
                    *(str(row["df"]), p_text(row["p"]), p_text(row["p_bonferroni"])),
                ]
                for row in tests.to_dict("records")
            ],
            note=" ".join(
                [
                    f"Paired t-tests, corrected for {len(tests)} bands.",
                    *usable_bands(named_bands(self.bands), trials.sfreq)[1],
                ]
            ),
        )
        chart = Chart(name=stem.name, title=title, draw=draw, size=(6.2, 3.3), marks=marks)
        return write_files(stem, tests, marks, table, chart)
