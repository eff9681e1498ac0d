"""Runs a case as `mixedfem run` does, and prints its highest temperature and this rank's peak memory."""

import io
import json
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from benchmarks.yardstick import peak_bytes
from studies.app.command_line import main

CASE = """
mesh = {{ box.cells = [{n}, {n}, {n}], refine = 2 }}
materials.all = {{ conductivity = 1, source = 1 }}
boundaries = {{ xmin.temperature = 0, zmax.convection = {{ h = 5, ambient = 1 }} }}
solve.element = "H8"
"""


def _main(n: str, out: str) -> None:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as printed:
        case = Path(folder, "box.toml")
        case.write_text(CASE.format(n=n))
        start = time.perf_counter()
        main(["run", str(case), "--json", "--out", out])
        found = {"seconds": time.perf_counter() - start, "MB": peak_bytes() / 1e6, "T_max": 0, "iterations": 0}
    if printed.getvalue():
        summary = json.loads(printed.getvalue())
        found |= {"T_max": summary["temperature"]["max"], "iterations": summary["iterations"]}
    sys.stdout.write(json.dumps(found) + "\n")


if __name__ == "__main__":
    _main(*sys.argv[1:])
