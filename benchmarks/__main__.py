"""Measure the figures of docs/benchmarks.md, and print them as Markdown tables. Run it on an idle machine."""

import argparse
from pathlib import Path

import torch

from . import large_scene, measured, papers, peers, prior, quality, speed
from .common import ADMM_METHODS, FILES, MEASURED_FILES

MODULES = (measured, speed, peers, quality, prior, papers, large_scene)
GROUPS = {group.__name__.rpartition(".")[2]: group.TABLES for group in MODULES}
CHOICES = GROUPS | {table.__name__: (table,) for tables in GROUPS.values() for table in tables}
ON_GENERATED_SCENES = (*speed.TABLES, large_scene.streaming, large_scene.seams)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder of scenes; speed, streaming and seams need none")
    parser.add_argument("--only", nargs="+", choices=CHOICES, metavar="NAME", help=f"of {', '.join(CHOICES)}")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--methods", nargs="+", choices=ADMM_METHODS, default=ADMM_METHODS, help="the solvers to run")
    parser.add_argument("--side", type=int, default=256, help="of the cube in speed")
    parser.add_argument("--seed", type=int, default=1, help="of the noise on the scenes")
    parser.add_argument("--plot", type=Path, default="quality-against-time.png", help="where peers saves its plot")
    options = parser.parse_args()
    tables = [table for name in options.only or GROUPS for table in CHOICES[name]]
    if any(table not in ON_GENERATED_SCENES for table in tables):
        needed = FILES | (MEASURED_FILES if set(tables) & {*measured.TABLES, *prior.TABLES} else {})
        needed |= {"balloons": prior.BALLOONS} if prior.against_default in tables else {}
        missing = [name for name in needed.values() if not (options.data and (options.data / name).is_file())]
        if missing:
            parser.error(f"give a folder that holds {', '.join(missing)}, or pass --only speed streaming seams")
    for table in tables:
        table(options)


if __name__ == "__main__":
    main()
