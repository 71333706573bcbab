"""Commands that run beside a test."""

import subprocess
import sys
import time


def started(line, folder):
    command = [sys.executable, "-m", "jaxdd", *line.split(), "--no-picture", "--out", str(folder)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def wait_until(condition, process=None):
    deadline = time.monotonic() + 600
    while not condition():
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.002)
