import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl import InputError
from bistable_dl.io import ReadOptions, find_sources
from bistable_dl.io.tabular.reader import numbers, read_table
from tests.io.builders import NAMES, listed, microvolts, pulses, read, write_rows

CLEAN = "onset,answer,rt,id\n1.5,gauché,0.5,01\n1002.25,None,n/a,1\n1003.125,right,0.75,01\n"
EXPECTED = pd.DataFrame(
    {
        "onset": [1.5, 1002.25, 1003.125],
        "answer": ["gauché", "None", "right"],
        "rt": [0.5, np.nan, 0.75],
        "id": ["01", "1", "01"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "latin-1": CLEAN.encode("latin-1"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("100", "1.00").encode(),
    "declared separator": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Necker, day 2\nExported:;2024\n\n{EUROPEAN}".encode(),
    "padded title": f"Necker,,,\n,,,\n{CLEAN},,,\n".encode(),
    "comment": f"# made by hand\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n").encode(),
    "padding": CLEAN.replace(",", " ,\u00a0").replace("n/a", " N/A ").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "capitals": CLEAN.replace("onset,answer,rt", "ONSET,Answer,RT").encode(),
    "trailing separators": CLEAN.replace("\n", ",,\n").encode(),
    "psychopy": CLEAN.replace("0.5", "[0.5]").replace("n/a", "None").encode(),
    "quoted": CLEAN.replace("right", "\"['right']\"").replace("1.5", '"1,5"').encode(),
    "row of dashes": CLEAN.replace("id\n", "id\n-,,-,\n").encode(),
    "full-width digits": CLEAN.replace("1.5", "\uff11.\uff15").encode(),
    "header twice": CLEAN.replace("1003", "onset,answer,rt,id\n1003").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(SAVED[form])
    table = read_table(tmp_path / "a.csv").reset_index(drop=True)
    pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False, check_column_type=False)


def test_a_workbook_reads_the_same_and_two_sheets_need_a_choice(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Necker"],
        [],
        list(EXPECTED),
        *EXPECTED.astype(object).fillna("").values.tolist(),
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx").reset_index(drop=True)
    pd.testing.assert_frame_equal(table, EXPECTED, check_dtype=False, check_column_type=False)
    book.copy_worksheet(book.active).title = "Practice"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"Practice.*data\.sheet"):
        read_table(tmp_path / "a.xlsx")
    assert len(read_table(tmp_path / "a.xlsx", ReadOptions(sheet="practice"))) == 3


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=20),
    st.sampled_from([";", "\t", "|"]),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_survive_any_separator_and_decimal_mark(
    tmp_path_factory, values, separator, mark, encoding
):
    rows = [("time", "event"), *((f"{x:.17e}".replace(".", mark), "a") for x in values)]
    path = write_rows(tmp_path_factory.getbasetemp() / "numbers.csv", rows, separator, encoding)
    assert read_table(path)["time"].tolist() == values


def test_an_ambiguous_comma_asks_for_the_decimal_mark(tmp_path):
    path = write_rows(tmp_path / "a.tsv", [("time", "key"), ("1,250", "a"), ("2,500", "b")], "\t")
    with pytest.raises(InputError, match=r"row 2, column time: '1,250'.*data\.decimal"):
        read_table(path)
    assert read_table(path, ReadOptions(decimal="comma"))["time"].tolist() == [1.25, 2.5]
    assert read_table(path, ReadOptions(decimal="point"))["time"].tolist() == [1250, 2500]


def test_a_western_code_page_is_assumed_aloud_and_any_other_must_be_named(tmp_path):
    path, notes = write_rows(tmp_path / "a.csv", [("t", "key"), (1, "Größe")], ",", "cp1252"), []
    assert read_table(path, notes=notes)["key"].tolist() == ["Größe"]
    assert "data.encoding" in notes[0]
    for word, encoding in (("лево", "cp1251"), ("ひだり", "shift_jis"), ("左边", "gbk")):
        write_rows(path, [("t", "key"), (1, word)], ",", encoding)
        with pytest.raises(InputError, match=r"line 2.*data\.encoding"):
            read_table(path)
        assert read_table(path, ReadOptions(encoding=encoding))["key"].tolist() == [word]


def test_a_word_typed_in_another_case_is_the_same_word_but_a_letter_is_not(tmp_path):
    rows = [("side", "key"), ("left", "a"), ("LEFT", "A"), ("left.", "a"), ("left", "a")]
    table = read_table(write_rows(tmp_path / "a.csv", rows))
    assert table.to_dict("list") == {"side": ["left"] * 4, "key": list("aAaa")}


def test_a_bad_cell_is_named_by_its_row_in_the_file(tmp_path):
    (tmp_path / "a.csv").write_text("Title\n\ntime,key\n1,a\n\n2.5.1,b\n3,a\n")
    with pytest.raises(InputError, match=r"a\.csv, row 6, column time: '2\.5\.1'"):
        numbers(read_table(tmp_path / "a.csv"), "time", "a.csv")
    (tmp_path / "a.csv").write_text("time,key\n1,a\n2,5,b\n3,a\n")
    with pytest.raises(InputError, match="row 3 has more cells"):
        read_table(tmp_path / "a.csv")


def signal_frame(seconds=10):
    frame = pd.DataFrame(microvolts(seconds).T, columns=NAMES)
    return frame.assign(marker=pulses({0: 1, 300: 2}, seconds, width=1).astype(int))


@pytest.mark.parametrize("seconds", [10, 200], ids=["small", "large"])
@pytest.mark.parametrize(
    "saving",
    [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}, {"sep": "\t", "index": True}],
    ids=["plain", "european", "row numbers"],
)
def test_signals_in_a_table_with_a_marker_column(tmp_path, seconds, saving):
    signal_frame(seconds).to_csv(tmp_path / "a.csv", **{"index": False, **saving})
    recording = read(tmp_path, unit="uV", sfreq=100)
    assert recording.signals.ch_names == [*NAMES, "marker"]
    np.testing.assert_allclose(recording.signals.get_data("eeg"), microvolts(seconds) * 1e-6)
    assert listed(recording) == [(0, "1"), (300, "2")]


def test_a_header_may_state_the_rate_and_the_units_and_markers_may_be_words(tmp_path):
    frame = signal_frame().rename(columns={name: f"{name} (µV)" for name in NAMES})
    frame["cue"] = frame.pop("marker").map({1: "left", 2: "right"})
    frame.insert(0, "Time [ms]", np.arange(1000) * 10 + np.repeat([500, 2500], [200, 800]))
    frame.to_csv(tmp_path / "a.csv", index=False)
    recording = read(tmp_path, event_channel="Cue")
    assert recording.signals.info["sfreq"] == 100
    np.testing.assert_allclose(recording.signals.get_data(), microvolts() * 1e-6)
    assert listed(recording) == [(0, "left"), (300, "right")]
    assert recording.signals.annotations.onset.tolist() == [2.0]


def test_rounded_times_still_give_the_exact_rate(tmp_path):
    frame = signal_frame().assign(time=(np.arange(1000) / 256).round(3))
    frame.to_csv(tmp_path / "a.csv", index=False)
    signals = read(tmp_path, unit="uV").signals
    assert (signals.info["sfreq"], len(signals.annotations)) == (256, 0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"unit": "uV"}, r"data\.sfreq"),
        ({}, {"sfreq": 100}, r"data\.unit=uV"),
        ({"time": np.arange(1000) * 10}, {"unit": "uV"}, r"data\.time_unit=ms"),
        ({"Cz": ["1.5"] * 9 + ["1..5"] * 1 + ["2"] * 990}, {"sfreq": 100}, "row 11, column Cz"),
    ],
)
def test_what_a_table_of_signals_leaves_open_is_named(tmp_path, change, options, message):
    signal_frame().assign(**change).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match=message):
        read(tmp_path, **options)


def test_logs_beside_tables_of_signals_are_not_recordings(tmp_path):
    signal_frame().set_axis(["ch1", "ch2", "ch3", "marker"], axis=1).to_csv(tmp_path / "a.csv")
    write_rows(tmp_path / "a_answers.csv", [("time", "rt", "level"), *[(1, 0.5, 3)] * 99])
    assert [source.name for source in find_sources(tmp_path)] == ["a.csv"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Subject,anna\nAge,23\n\nt0,what\n1.5,left\n2.5,right\n3,left\n", ["t0", "what"]),
        ("Subject,anna\nAge,23\ntime,what\n1.5,left\n2.5,right\n3,left\n", ["time", "what"]),
        ("kind,side\nstimulus,left\nresponse,left\nstimulus,up\nresponse,up\n", ["kind", "side"]),
        ("Title\n1,2,3,marker\n" + "0.5,0.25,0.75,0\n" * 3, ["1", "2", "3", "marker"]),
        ("0.5,0.25\n1.5,0.75\n", ["column_1", "column_2"]),
        ("answer\nfar left\nright\nfar right\n", ["answer"]),
    ],
)
def test_the_header_is_told_from_titles_and_from_data(tmp_path, text, names):
    (tmp_path / "a.csv").write_text(text)
    assert list(read_table(tmp_path / "a.csv")) == names


def test_signals_in_a_workbook(tmp_path):
    signal_frame().to_excel(tmp_path / "a.xlsx", index=False)
    recording = read(tmp_path, unit="uV", sfreq=100)
    np.testing.assert_allclose(recording.signals.get_data("eeg"), microvolts() * 1e-6)
    assert listed(recording) == [(0, "1"), (300, "2")]
