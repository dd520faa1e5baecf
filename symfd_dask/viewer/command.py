"""The command that does what the panel's Run does."""

import dataclasses
import os
import re
import shlex
from typing import Any

from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, Detector
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.viewer.subject import Subject


def as_text(value: Any) -> str:
    """As a flag or the form spells a field."""
    if isinstance(value, tuple):
        return ",".join(map(str, value)) if len(value) > 1 else str(value[0])
    return value if isinstance(value, str) else repr(value).lower().removesuffix(".0")


def command_words(subject: Subject, detector: Detector, output: str, config: str | None) -> list[str]:
    """`config` is a file that holds this very detector, if there is one. URLs lose their credentials."""
    if not subject.location:
        raise InputError(f"{subject.name} is only a layer. For a command, open its file with this panel's Open.")
    flags = subject.flags | ({"level": subject.level} if subject.level else {})
    first, *others = detector.members
    if others or first.model:
        if not config:
            raise InputError(
                "Flags cannot spell this detector. Save it first, and the command will name its file."
            )
        flags["config"] = normalise(config)
    else:
        usual = FEATURES[detector.feature]()
        names = (field.name for field in dataclasses.fields(first))
        flags |= {name: getattr(first, name) for name in names if getattr(first, name) != getattr(usual, name)}
    flags.pop("spacing", None)  # it follows from the image
    switches = [
        switch for name, switch in (("dimensions", "--3d"), ("slices", "--slices")) if flags.pop(name, None)
    ]
    given = switches + [f"--{name.replace('_', '-')}={as_text(value)}" for name, value in flags.items()]
    return ["symfd", detector.feature, redact(subject.location), redact(normalise(output)), *given]


def quoted(words: list[str], powershell: bool = os.name == "nt") -> str:
    if not powershell:
        return shlex.join(words)
    # PowerShell takes typographic quotes for plain ones, and splits a bare flag at a dot.
    return " ".join(
        word if re.fullmatch(r"[A-Za-z]+", word) else "'" + re.sub("(['‘’‚‛])", r"\1\1", word) + "'"
        for word in words
    )
