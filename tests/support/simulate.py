"""Runs a job's Triton cases in the PTX simulator, and prints the faults and the launches.

python simulate.py JOB [backwards] [without_barriers]
"""

import json
import sys

from backends import TRITON_CASES
from ptx.driver import Simulator

job, *options = sys.argv[1:]
simulator, wrong = Simulator(**dict.fromkeys(options, True)), 0
for function, case in TRITON_CASES[job]:
    try:
        function("triton", **case)
    except AssertionError:
        if not simulator.without_barriers:
            raise
        wrong += 1
    if wrong and simulator.faults:  # the control has made its point
        break
faults = [" ".join(fault) for fault in simulator.faults]
print(json.dumps({"faults": faults, "wrong": wrong, "kernels": sorted(simulator.launches)}))
