"""``python -m benchmarks [TOPIC ...]`` runs each topic in a fresh process and prints its ratios."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import Result, UnavailableError
from bistable_dl.quiet import quiet_libraries

# By default glibc returns each large tensor to the system, and torch pays to fault it in again.
# The peers have the larger tensors, so their best user would keep freed memory.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": "8000000000"}
_AGAINST_TORCH = ("accelerate", "eegnet", "evaluation", "lm")


def _environment(topic: str) -> dict[str, str]:
    return os.environ | (_KEEP_FREED_MEMORY if topic in _AGAINST_TORCH else {})


def _line(result: Result) -> str:
    targets = [
        f"{name} {target:g} {'met' if result.reaches(target) else 'MISSED'}"
        for name, target in (("required", result.floor), ("aim", result.goal))
        if target is not None
    ]
    notes = [f"against {result.peer}"] * bool(result.peer) + targets + [result.detail]
    figure = f"{result.value:.3g} {result.unit}"
    return f"{figure:>12}  {result.work}\n{'':14}{'; '.join(filter(None, notes))}"


def _run(topic: str) -> int:
    quiet_libraries()
    print(f"\n{topic}", flush=True)
    missed = False
    try:
        for result in importlib.import_module(f"benchmarks.{topic}").run():
            print(_line(result), flush=True)
            missed |= result.floor is not None and not result.reaches(result.floor)
    except UnavailableError as reason:
        print(f"  skipped: {reason}")
    return int(missed)


def main(topics: list[str]) -> int:
    """Return 1 if any required figure is missed."""
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    known = [file.stem for file in files if "\ndef run(" in file.read_text(encoding="utf-8")]
    if unknown := set(topics) - set(known):
        print(f"Unknown topics: {', '.join(unknown)}. Choose from: {', '.join(known)}.")
        return 2
    if len(topics) == 1 and _environment(topics[0]) == os.environ:
        return _run(topics[0])
    command = [sys.executable, "-m", "benchmarks"]
    return max(abs(subprocess.call([*command, t], env=_environment(t))) for t in topics or known)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
