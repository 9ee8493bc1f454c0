"""Regenerate the counterpart of each numerical figure of the paper, and test its claims."""

from __future__ import annotations

import argparse
import re
import resource
import time
from pathlib import Path

from PIL import Image

from experiments.paper import claims, figures
from experiments.paper.lab import Lab
from torchshot.runs import plots

DOCS = Path(__file__).resolve().parents[1] / "docs"


def reproduce(lab: Lab, folder: Path) -> str:
    """Write the figures, and return the table of claims."""
    folder.mkdir(parents=True, exist_ok=True)
    for draw in figures.ALL:
        path = folder / f"{draw.__name__}.png"
        pixels = plots.save(draw(lab), path)
        Image.fromarray(pixels).quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
        print(path, flush=True)
    return claims.table(lab)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/paper"))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="coarse meshes; verdicts mean nothing")
    mode.add_argument("--docs", action="store_true", help="rewrite the docs' figures and table")
    options, began = parser.parse_args(arguments), time.perf_counter()
    table = reproduce(Lab(options.quick), DOCS / "images" if options.docs else options.out)
    if options.docs:
        page = DOCS / "experiments.md"
        old = page.read_text(encoding="utf-8")
        page.write_text(
            re.sub(r"\| Experiment \| The paper.*?\n\n", lambda _: table + "\n\n", old, flags=re.S),
            encoding="utf-8",
        )
    else:
        (options.out / "claims.md").write_text(table + "\n", encoding="utf-8")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{table}\n\n{time.perf_counter() - began:.0f} s, peak memory {peak:.1f} GB")


if __name__ == "__main__":
    main()
