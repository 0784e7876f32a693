"""A stop that lands in a finalizer prints no traceback."""

import subprocess
import sys

SCRIPT = """
import signal
from hpcconn.engine import signals

class Closing:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

class Broken:
    def __del__(self):
        raise KeyError("shown")

signals.catch_signals()
signals.stop.in_task = True
Closing(), Broken()
print(signals.stop.reason)
"""


def test_the_stop_stands_and_other_errors_are_still_shown():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "SIGTERM\n"
    assert "Dropped" not in done.stderr
    assert "shown" in done.stderr
