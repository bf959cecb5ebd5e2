"""Seconds that `jaxrisk --help` takes, and the demo with its report, cold and cached.

    python benchmarks/demo_report.py [OPTIONS OF jaxrisk demo]

Each run is a fresh process. The cache starts empty, in a temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(arguments, cache):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start, before = time.perf_counter(), os.times()
    output = subprocess.run(
        [sys.executable, "-m", "jaxrisk", *arguments],
        env={**environment, "JAXRISK_CACHE": cache},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    processor = sum(os.times()[2:4]) - sum(before[2:4])
    return time.perf_counter() - start, processor, output


def main(options):
    print("| Run | Seconds | Processor seconds |")
    print("|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        demo = ["demo", "--quiet", "--report", str(Path(folder) / "report.html"), *options]
        runs = {
            "--help": ["--help"],
            "Demo and report, cold": demo,
            "Demo and report, cached": demo,
        }
        outputs = []
        for name, arguments in runs.items():
            seconds, processor, output = timed(arguments, folder)
            outputs.append(output)
            print(f"| {name} | {seconds:.2f} | {processor:.2f} |", flush=True)
    if outputs[-1] != outputs[-2]:
        sys.exit("the cached run printed other figures than the cold one")


if __name__ == "__main__":
    main(sys.argv[1:])
