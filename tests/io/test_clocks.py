from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.io.clocks import fit_stamps
from tests.io.builders import SFREQ, load, make_raw, read
from tests.io.cued import (
    CLASSES,
    LABELS,
    ONSETS,
    ROWS,
    SAMPLES,
    SECONDS,
    UNIX,
    assert_cued,
    notes,
    table,
)

KEYS = {"classes": list(CLASSES), "log": "*_log.csv"}


def write_log(folder, **columns):
    pd.DataFrame({**columns, "event": LABELS}).to_csv(folder / "a_log.csv", index=False)


@given(
    rate=st.sampled_from([128, 250, 256, 500, 1000]),
    packet=st.sampled_from([1, 4, 12, 60]),
    spaced=st.booleans(),
    delay=st.sampled_from([0, 0.001, 0.02]),
    gain=st.floats(-5e-4, 5e-4),
    gap=st.sampled_from([0, 3, 100]),
    seed=st.integers(0, 99),
)
@example(rate=1000, packet=1, spaced=False, delay=0, gain=9e-5, gap=0, seed=0)
def test_late_and_coarse_stamps_give_the_true_rate_and_gaps(
    rate, packet, spaced, delay, gain, gap, seed
):
    rows = np.arange(30 * rate // 120 * 120)
    middle = len(rows) // 2
    sent = (rows if spaced else rows // packet * packet) / rate + gap * (rows >= middle)
    late = np.random.default_rng(seed).uniform(0, delay, len(rows))[rows // packet]
    fit = fit_stamps((UNIX + (1 + gain) * sent + late).round(3))
    assert fit.rate(len(rows)) == rate
    assert fit.firsts.tolist() == ([0, middle] if gap else [0])


def test_an_exact_clock_keeps_its_odd_rate_and_shows_one_lost_sample():
    fit = fit_stamps(np.delete(np.arange(5000), 3000) / 499.8)
    assert fit.rate(4999) == pytest.approx(499.8) and fit.firsts.tolist() == [0, 3000]


@pytest.mark.parametrize(("start", "ticks"), [(7.0, 1), (5000.0, 1), (UNIX, 1), (UNIX, 1e3)])
def test_a_log_on_a_tables_own_clock(tmp_path, start, ticks):
    table(time=(start + ROWS / SFREQ) * ticks).to_csv(tmp_path / "a.csv", index=False)
    write_log(tmp_path, time=(start + ONSETS) * ticks)
    keys = {"log_clock": "shared"} if start == 7 else {}
    assert_cued(load(tmp_path, **KEYS, unit="uV", **keys))


def test_a_log_that_fits_either_clock_is_a_question(tmp_path):
    table(time=1 + ROWS / SFREQ).to_csv(tmp_path / "a.csv", index=False)
    write_log(tmp_path, time=ONSETS)
    with pytest.raises(InputError, match=r"start at 1 s.*data\.log_clock"):
        load(tmp_path, **KEYS, unit="uV")
    assert_cued(load(tmp_path, **KEYS, unit="uV", log_clock="from_start"))


@pytest.fixture
def dated(tmp_path):
    raw = make_raw(SECONDS, first_samp=500)
    raw.set_meas_date(datetime.fromtimestamp(UNIX - 5, UTC)).save(tmp_path / "a_raw.fif")
    return tmp_path


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S.%fZ", "%H:%M:%S.%f"])
def test_a_log_of_dates_or_times_of_day(dated, form):
    write_log(dated, time=pd.to_datetime(UNIX + ONSETS, unit="s").strftime(form))
    assert_cued(load(dated, **KEYS))


def test_a_log_in_another_time_zone_is_a_question(dated):
    write_log(dated, time=UNIX + ONSETS - 7200)
    with pytest.raises(InputError, match=r"data\.log_offset=7200"):
        load(dated, **KEYS)
    assert_cued(load(dated, **KEYS, log_offset=7200))


@pytest.mark.parametrize(
    ("samples", "warned"), [(SAMPLES + 1, False), (SAMPLES + 500, False), (SAMPLES * 2, True)]
)
def test_onsets_are_checked_against_samples(dated, samples, warned):
    write_log(dated, onset=ONSETS, sample=samples)
    trials = load(dated, **KEYS)
    assert_cued(trials)
    assert ("onset and sample" in notes(trials)) == warned


TRUE = np.array([0.5, 0.7, 0.4, 0.9, 0.6, 0.5, 0.8, 0.3])


@pytest.mark.parametrize(
    ("column", "logged", "expected"),
    [
        ("rt", ONSETS + TRUE, TRUE),
        ("rt", [-1, 99, *TRUE[2:]], [np.nan, np.nan, *TRUE[2:]]),
        ("rt_ms", [9999, -999, *1e3 * TRUE[2:]], [np.nan, np.nan, *TRUE[2:]]),
        ("rt_ms", [999, *1e3 * TRUE[1:]], [0.999, *TRUE[1:]]),
    ],
)
def test_reaction_times_are_counted_from_the_row_and_placeholders_blanked(
    dated, column, logged, expected
):
    write_log(dated, onset=ONSETS, **{column: logged})
    events = read(dated, log="*.csv").events
    np.testing.assert_allclose(events["rt" if column == "rt" else "reaction_time"], expected)


@pytest.mark.parametrize("form", ["%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f"])
def test_a_table_and_its_log_run_past_midnight(tmp_path, form):
    def stamps(seconds):
        evening = pd.Timestamp("2021-02-03 23:59:53")
        return (evening + pd.to_timedelta(np.rint(1e3 * seconds), "ms")).strftime(form)

    table(time=stamps(ROWS / SFREQ)).to_csv(tmp_path / "a.csv", index=False)
    write_log(tmp_path, time=stamps(ONSETS))
    assert_cued(load(tmp_path, **KEYS, unit="uV"))
