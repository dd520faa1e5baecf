"""Whether this checkout gives the same maps, labels and tables as another, to the last bit.

Bits depend on the CPU, so they are compared on one machine and not kept in the tests. Both checkouts are
asked through the public API alone.
"""

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import tifffile
import zarr
from distributed import Client, LocalCluster

import symfd_dask as sfd

_ROOT = Path(__file__).parents[1]
_RIDGES, _BLOBS = sfd.Ridges(), sfd.Blobs(min_width=8, max_width=24)


def _digest(values: Any) -> str:
    if isinstance(values, pd.DataFrame):
        content = repr(values.dtypes.to_dict()).encode() + pd.util.hash_pandas_object(values).to_numpy().tobytes()
    else:
        content = repr((values.shape, values.dtype)).encode() + np.ascontiguousarray(values).tobytes()
    return hashlib.sha256(content).hexdigest()


def _of_objects(objects: sfd.Objects) -> dict[str, str]:
    return {name: _digest(values) for name, values in vars(objects.compute()).items() if values is not None}


def _of_maps(maps: sfd.Maps) -> dict[str, str]:
    arrays = {name: _digest(values) for name, values in maps.compute().as_dict().items()}
    return arrays | _of_objects(sfd.extract(maps))


def _of_result(path: Path) -> dict[str, str]:
    """Every level of every array, as zarr itself reads it, and the tables."""
    result = sfd.open_result(path)
    levels = (level for pattern in ("[0-9]", "*/*/[0-9]") for level in sorted(path.glob(pattern)))
    arrays = [level for level in levels if (level / ".zarray").exists() or (level / "zarr.json").exists()]
    digests = {str(level.relative_to(path)): _digest(zarr.open(level, mode="r")[:]) for level in arrays}
    return (
        digests | _of_objects(result.objects) | {"summary": repr(sorted((result.summary | {"output": 0}).items()))}
    )


def _runs(slide: Path, folder: Path, client: Client) -> Iterator[tuple[str, Callable[[], dict[str, str]]]]:
    tissue = sfd.open_image(slide, channel="green", region="900:2400,700:1800").data.compute()
    stack = np.stack([np.roll(tissue[:1100, :300], 97 * plane, 1) for plane in range(4)]).reshape(2, 2, 1100, 300)
    tifffile.imwrite(
        folder / "stack.tif", stack, imagej=True, resolution=(2, 3), metadata={"axes": "TZYX", "unit": "um"}
    )
    (folder / "images").mkdir()
    for number in range(4):
        tifffile.imwrite(folder / "images" / f"{number}.tif", tissue[200 * number :][:420, : 300 + 50 * number])
    fitted = {
        feature: sfd.load_config(_ROOT / f"tests/measures/fixtures/config-2-fitted-{feature}.toml")
        for feature in ("ridges", "blobs")
    }

    def run(source: Any, detector: Any, parts: int = 0, **options: Any) -> dict[str, str]:
        output = Path(tempfile.mkdtemp(dir=folder))
        for part in range(parts):
            sfd.run(source, output, detector, part=(part, parts), **options)
        sfd.run(source, output, detector, **options)
        return _of_result(output)

    def batch(**options: Any) -> dict[str, str]:
        output = Path(tempfile.mkdtemp(dir=folder))
        names = sfd.run_batch(folder / "images", output, _RIDGES, **options)["output"]
        return {f"{name} {key}": value for name in names for key, value in _of_result(output / name).items()}

    def look() -> dict[str, str]:
        seen = sfd.Trial(tissue).look(_BLOBS.replace(outlines=True, seed_threshold=0.3), "100:500,300:700")
        return _of_objects(seen.objects) | {"measure": _digest(seen.maps.measure), "kept": _digest(seen.kept)}

    for where, options in (("locally", {}), ("on a cluster", {"client": client})):
        yield f"slide, ridges, {where}", partial(run, slide, _RIDGES, **options)
        yield (
            f"slide, outlines, {where}",
            partial(run, slide, _BLOBS.replace(outlines=True), mask="tissue", **options),
        )
        yield f"stack, ridges, {where}", partial(run, folder / "stack.tif", _RIDGES, **options)
        yield f"batch, {where}", partial(batch, **options)
    yield "slide, edges with seeds, zarr 3", partial(run, slide, sfd.Edges(seed_threshold=0.4), zarr_format=3)
    yield "slide, blobs in parts, compact", partial(run, slide, _BLOBS, parts=3, compact=True, tile=512)
    yield (
        "stack, blobs with seeds",
        partial(run, folder / "stack.tif", _BLOBS.replace(seed_threshold=0.3), tile=200),
    )
    for feature, detector in fitted.items():
        yield f"fitted {feature}", partial(run, tissue[:1200, :600], detector, boundary="reflect")
    for detector in (_RIDGES.replace(seed_threshold=0.3), _BLOBS, _BLOBS.replace(outlines=True)):
        for how, image in (("in memory", tissue), ("lazily", da.from_array(tissue, 500))):
            name = "outlines" if getattr(detector, "outlines", False) else detector.feature
            yield f"{name} {how}", lambda image=image, detector=detector: _of_maps(sfd.detect(image, detector))
    yield "a trial", look


def _record(slide: Path) -> dict[str, dict[str, str]]:
    warnings.simplefilter("ignore")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        return {name: digests() for name, digests in _runs(slide, Path(folder), client)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path, help="CMU-1-Small-Region.svs, or a larger slide")
    parser.add_argument("--baseline", type=Path, help="the other checkout; without it, print this one's digests")
    parser.add_argument("--record", type=Path, help="a file that keeps the baseline's digests for the next time")
    options = parser.parse_args()
    if not options.baseline:
        print(json.dumps(_record(options.slide)))
        return
    if options.record and options.record.exists():
        printed = options.record.read_bytes()
    else:
        script = f"import runpy; runpy.run_path({str(Path(__file__).resolve())!r}, run_name='__main__')"
        command = [sys.executable, "-c", script, str(options.slide.resolve())]
        printed = subprocess.run(command, cwd=options.baseline, stdout=subprocess.PIPE, check=True).stdout
    if options.record:
        options.record.write_bytes(printed)
    before, now, failed = json.loads(printed), _record(options.slide), False
    for name, digests in before.items():
        changed = [key for key in digests | now[name] if digests.get(key) != now[name].get(key)]
        failed |= bool(changed)
        print(f"{name}: {'CHANGED: ' + ', '.join(changed) if changed else f'all {len(digests)} are the same'}")
    sys.exit(failed)


if __name__ == "__main__":
    main()
