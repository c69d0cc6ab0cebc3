import pickle
import subprocess
import sys
import textwrap
from functools import partial

import numpy as np
import pytest

from bistable_dl._code import Code, CodeError, pinned

NET = """\
import math
from blocks import double

class Net:
    def __init__(self, n_chans, width=3):
        self.size = double(n_chans) + width

    def late(self):
        import blocks
        return blocks.FACTOR

def broken():
    return double(None)
"""
BLOCKS = "FACTOR = 2\ndef double(x):\n    return FACTOR * x\n"


def write(folder, **files):
    for name, text in files.items():
        file = folder / f"{name}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)


def net(folder, text=NET, blocks=BLOCKS, name="Net"):
    write(folder, net=text, blocks=blocks)
    return Code.of(f"{folder}/net.py:{name}")


def in_another_process(value, expression):
    program = f"import pickle, sys; x = pickle.load(sys.stdin.buffer); print({expression})"
    done = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps(value), capture_output=True
    )
    assert not done.returncode, done.stderr.decode()
    return done.stdout.decode().strip()


def cell(text, **names):
    """Run text as a notebook does: in __main__, with no file."""
    names["__name__"] = "__main__"
    exec(compile(textwrap.dedent(text), "<cell>", "exec"), names)
    return names


@pytest.mark.parametrize(
    "text",
    [
        "# a comment\n\n" + NET.replace("+ width", "+   width  # why"),
        NET.replace("class Net:", 'class Net:\n    """Told."""'),
        NET + "import json\nclass Other:\n    x = json.dumps(1)\n",
        NET + "if __name__ == '__main__':\n    print(Net(1))\n",
    ],
)
def test_what_cannot_change_a_result_leaves_the_identity(tmp_path, text):
    assert net(tmp_path / "a").identity() == net(tmp_path / "b", text).identity()


@pytest.mark.parametrize(
    ("text", "blocks"),
    [
        (NET.replace("width=3", "width=4"), BLOCKS),
        (NET, BLOCKS.replace("2", "3")),
        (NET + "Net.late = None\n", BLOCKS),
        (NET + "def double(x):\n    return x\n", BLOCKS),
    ],
)
def test_an_edit_changes_the_identity(tmp_path, text, blocks):
    assert net(tmp_path).identity() != net(tmp_path, text, blocks).identity()


def test_a_definition_that_is_reached_without_its_name_counts(tmp_path):
    text = "def make(kind):\n    return globals()[kind]()\ndef small():\n    return 1\n"
    before = net(tmp_path, text, name="make").identity()
    assert before != net(tmp_path, text.replace("1", "2"), name="make").identity()


def test_the_code_that_was_hashed_runs_after_an_edit_in_any_process(tmp_path):
    old = net(tmp_path)
    new = net(tmp_path, blocks=BLOCKS.replace("2", "10"))
    made = [code.call(n_chans=1, sfreq=100) for code in (new, old)]
    assert [(each.size, each.late()) for each in made] == [(13, 10), (5, 2)]
    assert in_another_process(old, "x.call(n_chans=1).size") == "5"
    assert in_another_process(made[1], "x.late()") == "2"
    assert Code.of_class(made[1]).identity() == old.identity()


def test_pins_stand_in_for_the_files(tmp_path):
    with pinned() as pins:
        first = net(tmp_path)
    with pinned(pins):
        assert net(tmp_path, "syntax error").identity() == first.identity()


def test_a_package_is_followed_through_relative_and_computed_imports(tmp_path, monkeypatch):
    text = "import importlib\nfrom .sizes import A\ndef f(x='b'):\n"
    text += "    return A + importlib.import_module('lab.' + x).B\n"
    write(tmp_path / "lab", __init__="", nets=text, sizes="A = 1", b="B = 2")
    monkeypatch.chdir(tmp_path)
    first = Code.of("lab.nets:f")
    assert first.identity() == Code.of("lab/nets.py:f").identity()
    write(tmp_path / "lab", b="B = 20")
    second = Code.of("lab.nets:f")
    assert (first.call(), second.call()) == (3, 21)
    assert first.identity() != second.identity()


def test_a_folder_that_the_file_puts_on_the_path_is_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    text = "import sys\nfrom pathlib import Path\nHERE = Path(__file__).parent\n"
    text += "sys.path.insert(0, str(HERE / 'lib'))\nfrom far import f\n"
    write(tmp_path / "lib", far="def f():\n    return 1")
    assert set(net(tmp_path, text, name="f").copies()) == {"net.py", "far.py"}


def test_a_library_counts_by_its_name():
    assert Code.of("numpy:zeros").identity() == {"name": "numpy:zeros"}
    assert Code.of("numpy:linalg.norm").load() is np.linalg.norm


def test_an_error_shows_the_users_lines_as_they_were(tmp_path):
    code = net(tmp_path, name="broken")
    write(tmp_path, blocks="# gone")
    with pytest.raises(CodeError) as caught:
        code.call()
    lines = str(caught.value).splitlines()
    assert "TypeError" in lines[0]
    assert [line.strip() for line in lines[2::2]] == ["return double(None)", "return FACTOR * x"]
    assert 'blocks.py", line 3, in double' in lines[3]


@pytest.mark.parametrize(
    ("text", "name", "options", "message"),
    [
        (NET, "Nett", {}, "Did you mean 'Net'"),
        (NET, "Net", {"n_chans": 1, "widht": 1}, "Did you mean 'width'"),
        (NET, "Net", {}, r"needs n_chans(.|\n)*line 5"),
        ("x = 1\ndef f(:\n", "f", {}, r"SyntaxError(.|\n)*line 2"),
        ("import nowhere_\n", "f", {}, r"No module named 'nowhere_'(.|\n)*line 1"),
    ],
)
def test_mistakes_are_named(tmp_path, text, name, options, message):
    with pytest.raises(CodeError, match=message):
        net(tmp_path, text, name=name).call(options)


CELL = """
    def helper(x):
        return x * WIDTH
    class Net:
        def size(self):
            return helper(2) + table.sum()
"""


def test_a_notebooks_class_is_hashed_by_all_that_it_uses():
    def identity(text=CELL, WIDTH=3, table=(1, 2)):
        return Code.of(cell(text, WIDTH=WIDTH, table=np.array(table))["Net"]).identity()

    commented = CELL.replace("(self):", '(self):\n            "Told."  # why\n')
    assert identity() == identity(commented)
    changed = [identity(CELL.replace("x *", "x +")), identity(WIDTH=4), identity(table=(1, 3))]
    assert len({each["digest"] for each in [identity(), *changed]}) == 4


def test_a_function_is_hashed_through_a_librarys_decorator():
    text = "import contextlib\n@contextlib.contextmanager\ndef f():\n    yield 1\n"
    first, second = (Code.of(cell(each)["f"]) for each in (text, text.replace("1", "2")))
    assert first.identity() != second.identity()


def test_a_notebooks_class_reaches_another_process():
    code = Code.of(cell(CELL, WIDTH=3, table=np.arange(3))["Net"])
    found = in_another_process(code, "x.call().size(), x.identity()['digest']")
    assert found == f"9 {code.identity()['digest']}"


def test_an_imported_class_stays_what_it_was_when_its_file_is_edited(tmp_path, monkeypatch):
    write(tmp_path, imported_net=BLOCKS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    code = Code.of(partial(__import__("imported_net").double, x=5))
    before = code.identity()
    write(tmp_path, imported_net=BLOCKS.replace("* x", "+ x"))
    assert code.identity() == before
    assert code.copies()["imported_net.py"].startswith("# Edited after")
    assert in_another_process(code, "x.call()") == "10"
    del sys.modules["imported_net"]
