"""Run one benchmark, with every numerical library held to the same number of threads."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

# A script that is meant to be run shows its command in its docstring.
names = [
    f"{file.parent.name}.{file.stem}"
    for file in sorted(Path(__file__).parent.glob("*/*.py"))
    if "python -m benchmarks" in file.read_text()
]
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--threads", default="1")
parser.add_argument("name", choices=names, metavar="NAME", help=", ".join(names))
parser.add_argument("arguments", nargs=argparse.REMAINDER, help="those of the benchmark")
given = parser.parse_args(sys.argv[1:] or ["--help"])
limits = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], given.threads
)
command = [sys.executable, "-m", f"benchmarks.{given.name}", *given.arguments]
sys.exit(subprocess.call(command, env=os.environ | limits))
