import base64
import csv
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bistable_dl._viz.text import latex
from bistable_dl.results.report.document import compare, write_run_report
from tests.results.builders import planted_run

CLASSES = ("<script>alert(1)</script>", r"$\frac{a$ & 5%_#")
SUBJECTS = ("=1+1", "_01", "[x]\x07", "被験者", "@SUM(A1)", '"><img src=x>')


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name == "src"]

    def handle_data(self, data):
        self.text += data

    def figure_texts(self):
        figures = (ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in self.sources)
        return {text for figure in figures for text in figure.itertext()}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """A folder with every kind of result, and names that mean something in every format."""
    out = tmp_path_factory.mktemp("report")
    dropped = [{"subject": "=1+1", "label": CLASSES[0], "reason": "a <b>bad</b> span", "count": 3}]
    odd = {"classes": CLASSES, "dropped": dropped, "notes": ["<i>a note</i>"]}

    def hits(first):
        return {subject: first + k % 3 for k, subject in enumerate(SUBJECTS)}

    for bins in (4, 8):
        settings = {"model.bins": bins, "data.band": [8, 30]}
        planted_run(out, hits(9 + bins), settings=settings, **odd)
    rows = [hits(10)] * len(SUBJECTS)
    planted_run(out, rows, protocol="transfer", tags=("source", SUBJECTS), **odd)
    curve = {"protocol": "learning_curve", "tags": ("train_size", [1, 4]), "simulated": True}
    history = [{"step": step, "train_loss": 1 / (step + 1)} for step in range(3)]
    planted_run(out, [[10, 11], [15, 17]], data="sim", history=history, **curve)
    compare(out).write(out)
    return out


def test_the_page_has_every_figure_and_needs_no_other_file(out):
    page = Page(out / "report.html")
    assert all(source.startswith("data:image/svg+xml") for source in page.sources)
    assert page.figure_texts() >= {
        "Accuracy of each subject",
        "Accuracy against training time",
        "Confusion matrices",
        "lda: trained on a row, tested on a column",
        "Sweep of model.bins",
        "Learning curve",
        "Training curves",
        "Simulated",
    }
    assert page.text.index("highest mean accuracy, 90.0") < page.text.index("Paired comparisons")


def test_users_text_stays_text_on_the_page_and_in_figures(out):
    page = Page(out / "report.html")
    assert not page.tags & {"script", "i"}
    assert all(name in page.text for name in (*CLASSES, "a <b>bad</b> span", "<i>a note</i>"))
    assert page.figure_texts() >= {*CLASSES, "=1+1", "_01", "[x] ", "被験者"}


def test_users_text_is_never_a_spreadsheet_formula(out):
    files = [out / "summary.csv", out / "comparisons.csv", *out.glob("report/*.csv")]
    rows = [row for file in files for row in csv.reader(file.read_text("utf-8").splitlines())]
    cells = {cell for row in rows for cell in row}
    assert {"'=1+1", "'@SUM(A1)"} <= cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


@given(st.text(alphabet="\\{}$&#^_~%[]*<>|`\n\r a"))
def test_latex_leaves_no_active_character(text):
    safe = r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]\}"
    assert set(re.sub(safe, "", latex(text))) <= set(" a")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile(out, tmp_path):
    body = "\n\\clearpage\n".join(file.read_text("utf-8") for file in out.glob("report/*.tex"))
    body = body.replace("被験者", "x")  # pdflatex has no font for it
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (tmp_path / "all.tex").write_text(preamble + body + "\\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]


def test_methods_follow_the_configuration(out):
    methods = (out / "report" / "study-leave-subject-out-methods.txt").read_text()
    for fact in ("120 trials from 6 subjects", "8-30 Hz", "bins 4 or 8", "one subject at a time"):
        assert fact in methods
    assert (out / "report" / "sim-learning-curve-methods.txt").read_text().startswith("Simulated")
    assert "simulated" in (out / "report" / "sim-learning-curve-leaderboard.tex").read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_chromium_shows_the_page_offline_without_console_errors(out, tmp_path):
    # The page runs no script, so a frame around it shows that the console is being heard.
    wrapper = tmp_path / "wrapper.html"
    address = (out / "report.html").as_uri()
    wrapper.write_text(
        f'<iframe src="{address}" onload="const images = [...this.contentDocument.images];'
        "console.log('decoded', images.filter(image => image.naturalWidth > 0).length)\"></iframe>"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " enable-logging=stderr" + " no-sandbox" * (
        hasattr(os, "geteuid") and not os.geteuid()
    )
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*command, wrapper.as_uri()], capture_output=True, text=True, timeout=180)
    (message,) = [line for line in done.stderr.splitlines() if "CONSOLE" in line]
    assert f'"decoded {len(Page(out / "report.html").sources)}"' in message


def test_the_command_writes_every_page_without_torch(tmp_path):
    run = planted_run(tmp_path, [12, 15])
    code = "import sys; from bistable_dl.cli import main; status = main(['report', sys.argv[1]])\n"
    code += "sys.exit(status or 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "67.5" in done.stdout
    assert "lda on study" in Page(run.path / "report.html").text
    assert (tmp_path / "comparisons.csv").read_text().startswith("data,protocol,a,b")


def test_a_damaged_run_is_named_and_the_rest_reported(cli, tmp_path):
    damaged = planted_run(tmp_path, [12, 15], model="a").path / "predictions.csv"
    planted_run(tmp_path, [12, 15], model="b", missing=2)
    damaged.write_text("")
    status, printed = cli("report", tmp_path)
    assert status == 0
    assert f"Left out: {damaged}" in printed
    assert "No fold has finished" in printed


def test_a_folder_without_results_is_a_mistake(cli, tmp_path):
    for folder, cause in ((tmp_path, "holds no results"), (tmp_path / "typo", "not a folder")):
        status, printed = cli("report", folder)
        assert status == 2
        assert cause in printed


def test_a_new_report_removes_its_own_stale_files_only(tmp_path):
    run = planted_run(tmp_path, [12, 15], data="old", missing=2)
    compare(tmp_path).write(tmp_path)
    (tmp_path / "report" / "mine.tex").write_text("kept")
    shutil.rmtree(run.path)
    planted_run(tmp_path, [12, 15], data="new", missing=2)
    compare(tmp_path).write(tmp_path)
    names = {file.name.split("-")[0] for file in (tmp_path / "report").glob("*.tex")}
    assert names == {"new", "mine.tex"}


def test_one_subject_with_one_class_still_gets_a_page(tmp_path):
    page = Page(write_run_report(planted_run(tmp_path, [1], n=1, classes=("a", "b", "c"))))
    assert "Not testable" in page.text
    assert "nan" not in page.text.split()
