"""Run one job in this process, and print each step's seconds and numbers as JSON. Imports and reading are not timed."""

import importlib
import json
import sys
import time


def timed_steps(side, job, *arguments):
    """Return the seconds and the answer of each step, by its name."""
    steps = getattr(importlib.import_module(f"bench.first_calls.{side}"), job)(*arguments)
    next(steps)
    measured = {}
    began = time.perf_counter()
    for name, answer in steps:
        ended = time.perf_counter()
        measured[name] = (ended - began, answer)
        began = ended
    return measured


if __name__ == "__main__":
    print(json.dumps(timed_steps(*sys.argv[1:])))
