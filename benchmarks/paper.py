"""Rerun both studies of Zhang and Wu's paper, and print the tables of docs/paper.md.

    python benchmarks/paper.py [--images docs/images] [SECTION ...]

Pictures need the extra ``plot``.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import paper_cart
import paper_second_order
from paper_output import Output

SECTIONS = {
    "table": paper_second_order.table_one,
    "poles": paper_second_order.pole_region,
    "swing": paper_cart.swing,
    "factor": paper_cart.triangular_factor,
    "sinusoid": paper_cart.large_sinusoid,
    "bounded": paper_cart.bounded_disturbances,
    "mix": paper_cart.unsaturated_gain,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Rerun both studies of Zhang and Wu's paper.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--images", type=Path, metavar="FOLDER", help="also draw the pictures")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    if options.images is not None and not options.images.is_dir():
        parser.error(f"--images: {options.images} is not a folder")
    for name in options.sections or SECTIONS:
        print(f"## {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](Output(options.images))


if __name__ == "__main__":
    main()
