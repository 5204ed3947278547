"""Run the benchmarks, and print their tables as Markdown."""

import os
import platform
import warnings
from functools import partial
from importlib import import_module, metadata
from pathlib import Path

import click
import psutil

import conicdesign as cd
from benchmarks.harness import timed, yardstick

SECTIONS = (
    "reading",
    "solving",
    "everyday",
    "stalls",
    "peers",
    "designs",
    "rivals",
    "scale",
    "efficiency",
    "coverage",
    "analyses",
    "size",
    "paper",
)


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    envvar="CONICDESIGN_DATA",
    help="The folder of real networks. Generated ones stand in for any that are absent.",
)
def main(sections: tuple[str, ...], data: Path | None) -> None:
    """Run SECTIONS, by default all. Run nothing else on the machine meanwhile."""
    libraries = ("numpy", "scipy", "cvxpy", "scs", "clarabel")
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, Python {platform.python_version()},",
        ", ".join(f"{name} {metadata.version(name)}" for name in libraries),
    )
    warnings.simplefilter("ignore", cd.ConicDesignWarning)  # What they warn of is measured here.
    for name in sections or SECTIONS:
        yardstick.cache_clear()
        print(f"\n## {name}\n\nA yardstick is {yardstick():.2f} s.\n", flush=True)
        seconds, _ = timed(partial(import_module(f"benchmarks.{name}").run, data))
        print(f"This section took {seconds / 60:.0f} min.", flush=True)


if __name__ == "__main__":
    main()
