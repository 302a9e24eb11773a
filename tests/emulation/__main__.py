"""Runs a program under the emulated GPU: ``python -m tests.emulation SCRIPT | -m MODULE ARGS``."""

import argparse
import runpy
import sys
from pathlib import Path

from . import Unavailable, emulated_gpu


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.emulation", description=__doc__)
    parser.add_argument("--unchecked", action="store_true", help="do not check loads and stores")
    parser.add_argument("--ptx", action="store_true", help="interpret the PTX that NVRTC emits")
    parser.add_argument("--seed", type=int, default=0, help="for the order of threads and blocks")
    parser.add_argument("--counts", action="store_true", help="print the counts at the end")
    parser.add_argument("-m", dest="is_module", action="store_true", help="the program is a module")
    parser.add_argument("program")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    sys.argv = [options.program, *options.arguments]
    try:
        with emulated_gpu(not options.unchecked, options.seed, ptx=options.ptx) as gpu:
            try:
                if options.is_module:
                    runpy.run_module(options.program, run_name="__main__", alter_sys=True)
                else:
                    sys.path.insert(0, str(Path(options.program).resolve().parent))
                    runpy.run_path(options.program, run_name="__main__")
            finally:
                if options.counts:
                    print(gpu.counts, file=sys.stderr)
    except Unavailable as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
