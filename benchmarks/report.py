"""The benchmarks' results as Markdown. As a command, it copies those that are piped to it into the manual."""

import platform
import re
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from symfd_dask.pipeline.executors.resources import available_cores

DOCS = Path(__file__).parents[1] / "docs"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def machine(*packages: str) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor = next(
        (line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor()
    )

    def installed(name: str) -> str:
        try:
            return f"{name} {version(name)}"
        except PackageNotFoundError:
            return f"no {name}"

    versions = ", ".join(map(installed, ("numba", *packages)))
    print(f"{processor}, {available_cores()} cores; Python {platform.python_version()}, {versions}", flush=True)


def with_tables(page: str, printed: str) -> str:
    """A page in which each table under a comment `<!-- TITLE -->` is the printed one of that title, if any."""
    measured_on = printed.partition("\n")[0]
    for title, rows in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", printed, re.MULTILINE):
        old = re.search(rf"<!-- {re.escape(title)} -->\n\n((?:\|.*\n)+\n\*.*\*\n)", page)
        if old:
            page = f"{page[: old.start(1)]}{rows}\n*{measured_on}*\n{page[old.end(1) :]}"
    return page


if __name__ == "__main__":
    sys.stdout.write(printed := sys.stdin.read())
    for path in DOCS.glob("*.md"):
        path.write_text(with_tables(path.read_text("utf-8"), printed), "utf-8")
