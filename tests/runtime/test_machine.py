"""Threads, and the settings that limit them."""

import subprocess
import sys

from mixedfem.runtime import machine


def test_the_first_of_a_list_of_thread_counts_is_used(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1,4")
    assert machine.threads() == 1


def test_a_thread_that_outlives_the_main_one_can_solve():
    script = """
import threading
import mixedfem as mf, primal
from mixedfem.runtime import machine

def solve():
    threading.main_thread().join()
    ends = {"xmin": mf.Temperature(0), "xmax": mf.Temperature(2)}
    solution = primal.solve(mf.Problem(mf.box((2, 2, 2)), {"all": mf.Material(1)}, ends), solver="iterative")
    print(machine.in_parallel(abs, [-1, -2]), round(solution.heat_in("xmax"), 6))

threading.Thread(target=solve).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "[1, 2] 2.0\n", done.stderr
