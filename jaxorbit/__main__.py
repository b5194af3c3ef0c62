"""`python -m jaxorbit`: solve the examples of Dednam and Botha's paper."""

import argparse
import importlib.util
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from jaxorbit._dynamics.results import OrbitError
from jaxorbit._paper.report import print_report


def _main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m jaxorbit",
        description="Solve the examples of Dednam and Botha's paper and compare them with the "
        "printed values. Exits with 1 on a mismatch.",
    )
    parser.add_argument(
        "--figures", type=Path, metavar="DIR", help="also draw the seven figures into DIR"
    )
    folder = parser.parse_args().figures
    if folder is not None:
        if importlib.util.find_spec("matplotlib") is None:
            parser.error("--figures needs Matplotlib. Install the extra `jaxorbit[plot]`.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot use {folder} as a folder ({error.strerror}). Pass another.")
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            agrees = print_report(lambda *call: pool.submit(*call).result)
    except OrbitError as error:
        print(f"MISMATCH: {error}", file=sys.stderr)
        return 1
    if folder is not None:
        from jaxorbit._paper.figures import draw_all

        draw_all(folder)
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(_main())
