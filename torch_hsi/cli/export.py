"""Turn a training checkpoint into a small weights file for --weights."""

import argparse
from pathlib import Path

from ..io.atomic import check_free


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", type=Path, help="a .ckpt file written by train.py")
    parser.add_argument("output", metavar="OUT.safetensors", type=Path)
    parser.add_argument("--notes", default="", help="free text to store, such as how the model was trained")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def run(arguments: argparse.Namespace) -> None:
    import unrolled

    check_free([arguments.output], arguments.overwrite, [arguments.checkpoint] if arguments.checkpoint.exists() else [])
    unrolled.export(arguments.checkpoint, arguments.output, notes=arguments.notes, overwrite=arguments.overwrite)
    print(f"wrote {arguments.output}")
