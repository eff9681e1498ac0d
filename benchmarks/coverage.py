"""How often intervals hold the exact value, on seeded random problems: `python -m benchmarks.coverage`."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from mixedfem.runtime.formatting import Row, format_table
from studies.support.random_problems import KINDS, RandomProblem, Trial

_FIRST_SEED = 100
"""The estimated intervals were fitted to lower seeds than this."""


def _trials(case: tuple[str, int]) -> list[Trial]:
    with threadpool_limits(1):
        return RandomProblem(*case).trials()


def _row(kind: str, trials: Sequence[Trial]) -> Row:
    guaranteed = [trial for trial in trials if trial.interval.guaranteed]
    estimated = [trial for trial in trials if not trial.interval.guaranteed]
    return {
        "kind": kind,
        "guaranteed": len(guaranteed),
        "misses": sum(not trial.holds for trial in guaranteed),
        "estimated": len(estimated),
        "held [%]": 100 * float(np.mean([trial.holds for trial in estimated])),
        "median half-width / error": float(np.median([trial.overestimate for trial in estimated])),
    }


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="the problems of each kind")
    cases = list(product(KINDS, range(_FIRST_SEED, _FIRST_SEED + parser.parse_args().seeds)))
    with ProcessPoolExecutor() as pool:
        found = list(zip(cases, pool.map(_trials, cases), strict=True))
    by_kind = {kind: [trial for case, trials in found if case[0] == kind for trial in trials] for kind in KINDS}
    by_kind["all"] = [trial for _, trials in found for trial in trials]
    print(format_table([_row(kind, trials) for kind, trials in by_kind.items()], 3))
    misses = [(case, trial) for case, trials in found for trial in trials if trial.interval.guaranteed > trial.holds]
    for case, trial in misses:
        print("A guaranteed interval misses:", *case, trial)
    return int(bool(misses))


if __name__ == "__main__":
    raise SystemExit(main())
