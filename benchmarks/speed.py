"""Every speed target in one table. `make bench` runs this in an environment with the peers.

With names of jobs as arguments it runs only those. With none, it also rewrites the table in
docs/benchmarks.md.
"""

import logging
import re
import sys
from pathlib import Path

import arma_scale
import deployments
import families
import frames
import hard_cases
import live
import peers
import single
import streaming

from harness import markdown

HEADER = ["job", "streamhawkes", "beside", "ratio", "target", "verdict", "cores used"]
MODULES = peers, families, arma_scale, single, streaming, live, deployments, hard_cases, frames
JOBS = [job for module in MODULES for job in module.JOBS]
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def main(names):
    rows = []
    for job in JOBS:
        if not names or job.__name__ in names:
            rows += job()
            print(f"measured {job.__name__}", file=sys.stderr)
    table = markdown(HEADER, rows)
    print(table)
    if not names:
        marked = r"(?<=<!-- speed -->\n).*(?=<!-- end of speed -->)"
        PAGE.write_text(re.sub(marked, lambda _: table + "\n", PAGE.read_text(), flags=re.DOTALL))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
