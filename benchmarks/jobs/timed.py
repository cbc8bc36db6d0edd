"""python timed.py REPORT COMMAND...: runs the command, and writes its seconds and peak bytes to REPORT.

A child's peak memory starts from its parent's, so the parent has to be as small as this."""

import resource
import subprocess
import sys
import time

began = time.perf_counter()
status = subprocess.call(sys.argv[2:])
seconds = time.perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as report:
    print(seconds, peak, file=report)
sys.exit(status)
