"""Detectors in configuration files: TOML, or the MATLAB toolbox's .mat."""

import json
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from symfd_dask import validation as check
from symfd_dask.errors import InputError
from symfd_dask.measures.detectors import FEATURES, Detector, combine, require_detector, to_parameters
from symfd_dask.measures.presets import preset
from symfd_dask.measures.toolbox_config import read_toolbox_config
from symfd_dask.storage.locations import PathLike, normalise, redact
from symfd_dask.storage.output_file import check_output_file, output_file
from symfd_dask.storage.text import decode_text, read_small_file

MAX_CONFIG_BYTES = 10**6
CONFIG_VERSION = 3  # 2 adds the model, and 3 `graph` and `meshes`; neither changes anything else
# tomllib's memory grows with the square of a dotted key's length.
_LONG_DOTTED_KEY = re.compile(r"""\.(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){16}""")
_SAVED_START = re.compile(r"format_version = \d+\s+feature = ")
_DECIMAL_COMMA = re.compile(r"^([ \t]*+[\w-]++[ \t]*+=[ \t]*+)(-?\d++,\d++)(?=[ \t]*(?:#|$))", re.MULTILINE)


def load_config(path: PathLike, feature: str | None = None) -> Detector:
    """Read a detector from a TOML file, or from a .mat file of the MATLAB toolbox.

    A TOML file holds the detector's fields by name. It may also have `feature`, `preset`, and
    several `[[detectors]]` tables, which make a `Strongest` and share the other keys.

    Parameters
    ----------
    path : path or URL
        The file.
    feature : {"edges", "ridges", "blobs"}, optional
        Needed if the file names neither a feature nor a preset.

    Returns
    -------
    Edges, Ridges, Blobs or Strongest
        With its model, if it was fitted.
    """
    return build_detector(feature, path, {})


def save_config(detector: Detector, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a detector as a TOML file, for `load_config` and `--config`.

    Parameters
    ----------
    detector : Edges, Ridges, Blobs or Strongest
        Fitted or not.
    path : path or URL
        An earlier config there is replaced.
    overwrite : bool
        Replace any other file too.
    """
    text = config_text(require_detector(detector))
    if len(text.encode()) > MAX_CONFIG_BYTES:
        raise InputError("The config would pass the limit of 1 MB. Save its fitted detectors one by one.")
    with output_file(check_output_file(path, overwrite or _is_saved_config(path), [])) as partial:
        Path(partial).write_text(text, "utf-8")


def check_config_name(path: PathLike) -> None:
    if normalise(path).lower().endswith(".mat"):
        raise InputError("A detector is saved as TOML. Give it a name such as detector.toml.")


def _is_saved_config(path: PathLike) -> bool:
    try:
        return bool(_SAVED_START.match(decode_text(read_small_file(normalise(path), MAX_CONFIG_BYTES))))
    except InputError:
        return False


def config_text(detector: Detector) -> str:
    return f"format_version = {CONFIG_VERSION}\n{as_toml(detector.feature, to_parameters(detector))}\n"


def as_toml(feature: str, parameters: list[dict[str, Any]], weights: bool = True) -> str:
    """A model's keys come both first and last, so that a file that is cut short lacks some of them."""
    lines, defaults = [f'feature = "{feature}"'], vars(FEATURES[feature]())
    for member in parameters:
        model = [(f"model.{key}", item) for key, item in (member.get("model") or {}).items()]
        entries = [
            (key, item) for key, item in member.items() if key != "model" and (item, defaults[key]) != (None, None)
        ]
        if len(parameters) > 1:
            lines += ["", "[[detectors]]"]
        lines += [
            f"{key} = {json.dumps('none' if item is None else item, ensure_ascii=False)}"
            for key, item in (*model[:1], *entries, *model[1:])
            if weights or key != "model.weights"
        ]
    return "\n".join(lines)


def build_detector(feature: str | None, config: PathLike | None, overrides: dict[str, Any]) -> Detector:
    """A preset or the defaults, changed by a file and then by `overrides`, which may name the preset."""
    if config is None:
        return _from_values(feature, {}, overrides)
    location = normalise(config)
    content = read_small_file(location, MAX_CONFIG_BYTES)
    try:
        is_matlab = content.startswith(b"MATLAB") or location.lower().endswith(".mat")
        stored = read_toolbox_config(content) if is_matlab else _read_toml(content)
        if not set(stored) - {"feature", "format_version"}:
            warnings.warn(
                f"{redact(location)} sets no field, so the defaults apply. Is it cut short?", stacklevel=3
            )
        return _from_values(feature, stored, overrides)
    except InputError as error:
        raise InputError(f"With {redact(location)}: {error}") from None


def _read_toml(content: bytes) -> dict[str, Any]:
    text = decode_text(content).replace("\u00a0", " ")  # editors that prettify put in no-break spaces
    if _LONG_DOTTED_KEY.search(text):
        raise InputError("It has a key of more than 16 dotted parts; no setting has any.")
    try:
        return tomllib.loads(_DECIMAL_COMMA.sub(r'\1"\2"', text))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        cause = "Its model is damaged or cut short; it" if "model.version" in text else "It"
        raise InputError(f"{cause} is not valid TOML: {error}.") from None


def _from_values(feature: str | None, stored: dict[str, Any], overrides: dict[str, Any]) -> Detector:
    shared, overrides = _plain(stored), dict(overrides)
    if check.integer("format_version", shared.pop("format_version", 1), 1) > CONFIG_VERSION:
        raise InputError(
            f"Its format_version is past {CONFIG_VERSION}, the last that this release reads. Upgrade symfd-dask."
        )
    tables, named = shared.pop("detectors", [{}]), shared.pop("feature", None)
    preset_name = shared.pop("preset", None)
    preset_name = overrides.pop("preset", None) or preset_name
    base = None if preset_name is None else preset(str(preset_name))
    features = [str(item).lower() for item in (feature, named, base and base.feature) if item is not None]
    if not features:
        raise InputError('No feature is named; add a line such as feature = "ridges".')
    chosen = check.choice("feature", features[0], tuple(FEATURES))
    if other := next((item for item in features if item != chosen), None):
        what = "The configuration" if other == named else f"The preset {preset_name!r}"
        raise InputError(f"{what} is for {other}, not {chosen}.")
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("detectors must be one or more [[detectors]] tables.")
    start = base or FEATURES[chosen]()
    return combine(
        [member for table in tables for member in start.replace(**shared | _plain(table) | overrides).members]
    )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Keys and quoted values may be spelled as flags are."""
    names = (key.strip().lower().replace("-", "_") for key in values)
    plain = {
        name: check.from_text(value, name) if isinstance(value, str) else value
        for name, value in zip(names, values.values(), strict=True)
    }
    if len(plain) < len(values):
        raise InputError("A key is given twice, in two spellings.")
    return plain
