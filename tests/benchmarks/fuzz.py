"""Fuzz one target for some seconds, with 4 GB of memory and 20 seconds for each input. Unix only.

    python -m tests.benchmarks.fuzz formula|table|load SECONDS [FIRST_SEED]

It prints each kind of failure once, and each ValueError that a library raised in its own words.
"""

import faulthandler
import linecache
import random
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

from tests.fuzzing import DATA, TARGETS, accepts
from tests.helpers import EVERY_TERM, GRID, quick


def in_our_words(run):
    try:
        run()
    except ValueError as error:
        # read_table puts the file's name before whatever went wrong.
        inner = error.__context__ if str(error).startswith("cannot read '/") else error
        place = traceback.extract_tb(inner.__traceback__)[-1]
        if "pymc_staq" not in place.filename or "raise" not in linecache.getline(place.filename, place.lineno):
            raise RuntimeError(f"not our words: {error}").with_traceback(inner.__traceback__) from None
        raise


if __name__ == "__main__":
    target, seconds, first = sys.argv[1], float(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 1000
    warnings.simplefilter("ignore")
    outcomes, slowest = Counter(), 0.0
    with tempfile.TemporaryDirectory() as name:
        if target == "load":
            formula = f"{EVERY_TERM} + s(t, period=1, k=4) + re(g:b)"
            fit = quick(formula, DATA.set_index("d"), neighbours={"region": GRID}, draws=5, learning_rate=1)
            for i in range(3):
                fit.save(Path(name) / f"source{i}.nc")
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
        end = time.monotonic() + seconds
        for seed in count(first):
            if time.monotonic() > end:
                break
            case, run = TARGETS[target](random.Random(seed), Path(name))
            (Path(name) / "seed").write_text(str(seed))  # Left behind by a hang or a crash.
            faulthandler.dump_traceback_later(20, exit=True)
            start = time.process_time()
            try:
                outcomes["read" if accepts(lambda run=run: in_our_words(run)) else "refused"] += 1
            except Exception as error:
                place = [own for own in traceback.extract_tb(error.__traceback__) if "pymc_staq" in own.filename][-1:]
                kind = f"{type(error).__name__} at {[(Path(own.filename).name, own.lineno) for own in place]}"
                if not outcomes[kind]:
                    print(seed, kind, ascii(str(error))[:200], ascii(case)[:300], flush=True)
                outcomes[kind] += 1
            slowest = max(slowest, time.process_time() - start)
        faulthandler.cancel_dump_traceback_later()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{dict(outcomes)}; the slowest took {slowest:.1f} s; peak memory {peak:.0f} MB")
    sys.exit(bool(set(outcomes) - {"read", "refused"}))
