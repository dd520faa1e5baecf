"""Which kind of HDF5 file it is."""

import h5py
import hdf5plugin  # noqa: F401 (it registers LZ4, Blosc and Zstandard)

from symfd_dask.errors import InputError
from symfd_dask.sources.formats.arrays import ArrayContainer
from symfd_dask.sources.formats.container import parsing
from symfd_dask.sources.formats.hdf5.arrays import described_arrays
from symfd_dask.sources.formats.hdf5.big_data_viewer import data_of, described_views, spim_data
from symfd_dask.sources.formats.hdf5.imaris import described_imaris
from symfd_dask.storage.files import beside, open_file
from symfd_dask.storage.locations import is_url, redact

_MAIN_NAMES = ("raw", "data", "image", "volume", "exported_data")


class Hdf5Container(ArrayContainer):
    """The location is the HDF5 file, or BigDataViewer's XML file. Either finds the other."""

    def __init__(self, location: str) -> None:
        self.location, self._other = location, None
        with open_file(location) as file, parsing(location):
            is_xml = file.read(4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
            xml = location if is_xml else beside(location.rpartition(".")[0], [".xml"])
            spim = spim_data(xml) if xml else None
            if is_xml:
                self._other = data_of(spim, location)
            data = self._other or location
            self._file = h5py.File(open_file(data) if is_url(data) else data, "r", locking=False)
            if "s00/resolutions" in self._file or (is_xml and spim is not None):
                self._other = self._other or (xml if spim is not None else None)
                described = described_views(self._file, spim, data)
            elif "DataSet/ResolutionLevel 0" in self._file:
                described = [described_imaris(self._file, location)]
            else:
                described = described_arrays(self._file, location)
        if not described:
            raise InputError(f"{redact(location)} is HDF5, but holds no array of numbers with two axes or more.")
        super().__init__([series for series, _ in described], [arrays for _, arrays in described])
        names = [series.name.rpartition("/")[2].lower() for series in self.series]
        self.main = next((names.index(name) for name in _MAIN_NAMES if name in names), 0)

    @property
    def companions(self) -> list[str]:
        return [self._other] if self._other else []
