"""``python -m tests.benchmarks [SECTION ...]``: Markdown tables of one run.

Real scans are read from DIPY_DESIGN_TEST_DATA; without it, simulated ones stand in.
DIPY_DESIGN_BENCHMARK_BIN may name the folder of another installation's commands.
The exit status is 1 if any answer is wrong.
"""

import argparse
import platform
import sys
import warnings

import dipy
import numpy as np

from dipy_design import _ext

from . import (
    brain,
    checks,
    corrections,
    design,
    kernels,
    noise,
    peers,
    scale,
    tract_integrity,
)

parser = argparse.ArgumentParser(description=__doc__)
modules = (
    brain,
    scale,
    checks,
    peers,
    tract_integrity,
    kernels,
    corrections,
    noise,
    design,
)
sections = {
    section: header for module in modules for section, header in module.SECTIONS.items()
}
names = [section.__name__ for section in sections]
parser.add_argument("sections", nargs="*", help=f"By default all: {' '.join(names)}.")
parser.add_argument("--voxels", type=int, default=200_000, help="A multiple of 2000.")
arguments = parser.parse_args()
if set(arguments.sections) - set(names):
    parser.error(f"the sections are {' '.join(names)}")

warnings.simplefilter("ignore")
print(
    f"{platform.machine()}, {_ext.TARGET}; DIPY {dipy.__version__}, NumPy "
    f"{np.__version__}"
)
last, wrong = None, False
for section, header in sections.items():
    if section.__name__ in (arguments.sections or names):
        if header != last:
            last = header
            print(f"\n| {header} |\n|" + "---|" * (header.count("|") + 1))
        for row in section(arguments.voxels):
            print(row, flush=True)
            wrong |= not getattr(row, "right", True)
sys.exit(wrong)
