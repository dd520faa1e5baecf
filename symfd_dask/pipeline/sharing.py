"""How the parts of a batch share its work: by whole images if those are more than the parts, else by tiles."""

import json
import zlib

from symfd_dask.storage.files import Folder

_RECORD = ".symfd-parts"


def own_images(folder: Folder, names: list[str], share: tuple[int, int]) -> set[str] | None:
    """The results that this part makes whole; None if it makes its share of the tiles of each.

    The first part records its list, so that all keep to one rule if files come or go meanwhile.
    """
    own, parts = share
    record = f"{_RECORD}/{parts}.json"
    if folder.read(record) is None:
        folder.write(record, json.dumps(names).encode())
    places = {name: place for place, name in enumerate(json.loads(folder.read(record) or b"[]"), 1)}
    if len(places) <= parts:
        return None
    return {name for name in names if places.get(name, zlib.crc32(ascii(name).encode())) % parts == own}


def forget_parts(folder: Folder) -> None:
    folder.remove(_RECORD)
