"""python timed.py REPORT LIMIT COMMAND...: runs the command, and writes its seconds and peak bytes to REPORT. After
LIMIT seconds, unless that is 0, it is stopped, and its seconds are inf.

A child's peak memory starts from its parent's, so the parent has to be as small as this."""

import resource
import subprocess
import sys
import threading
import time

limit, began = float(sys.argv[2]), time.perf_counter()
child = subprocess.Popen(sys.argv[3:])
if limit:
    timer = threading.Timer(limit, child.kill)
    timer.daemon = True
    timer.start()
status = child.wait()
seconds = time.perf_counter() - began
if status and 0 < limit <= seconds:
    status, seconds = 0, float("inf")
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as report:
    print(seconds, peak, file=report)
sys.exit(status)
