import subprocess
import sys

SCRIPT = """
import numpy, threadpoolctl
from bistable_dl.threads import one_thread

def counts():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

with one_thread():
    first = counts()
import sklearn.svm
threadpoolctl.threadpool_limits(2)
with one_thread():
    assert len(counts()) > len(first) and set(counts()) == {1}, counts()
assert set(counts()) == {2}
"""


def test_a_library_imported_after_the_first_use_is_limited_too_and_all_are_restored():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
