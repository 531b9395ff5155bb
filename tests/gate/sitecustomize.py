"""Holds a process just before it publishes a file, so that a test can strike at a known moment.

Python runs this at start-up when its folder is on PYTHONPATH. See `Gate` in tests/processes.py.
"""

import os
import re
import sys
import time


def _hold(event, args):
    if event in ("os.rename", "os.link") and re.search(os.environ["GATE_PATTERN"], str(args[1])):
        folder = os.environ["GATE_FOLDER"]
        with open(f"{folder}/{os.getpid()}.held", "w"):
            pass
        while not os.path.exists(f"{folder}/open"):
            time.sleep(0.02)


if "GATE_PATTERN" in os.environ:
    sys.addaudithook(_hold)
