"""The Export tab: a result as a table, as shapes or as an image."""

import os
from contextlib import ExitStack
from functools import partial
from typing import Any

from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLineEdit, QWidget

from symfd_dask.exporting import export
from symfd_dask.results.result import Result
from symfd_dask.storage.output_file import check_output_file
from symfd_dask.units import LENGTH_UNITS
from symfd_dask.viewer import widgets
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.worker import Job

# Each kind's suffix, and what `export` needs for it.
FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    "Table for a spreadsheet": (".csv", {}),
    "Table as Parquet": (".parquet", {}),
    "Shapes for QuPath": (".geojson", {}),
    "ROIs for ImageJ": (".zip", {}),
    "GeoPackage for QGIS": (".gpkg", {}),
    "Labels as TIFF": (".tif", {"labels": True}),
    "Maps as TIFF": (".tif", {}),
    "Trees as SWC": (".swc", {}),
}
_WITH_COLUMNS = (".csv", ".parquet", ".geojson", ".gpkg")
_OWN_UNIT = "as stored"


class Exporting(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._worker = session, session.worker()
        self.format, self.table, self.unit = QComboBox(), QComboBox(), QComboBox()
        self.format.addItems(list(FORMATS))
        self.unit.addItems([_OWN_UNIT, *LENGTH_UNITS])
        self.where = QLineEdit(placeholderText="all; or such as length_um > 10 and not on_border")
        self.ring = QLineEdit(placeholderText="none; or a width such as 2um")
        self.intensities, self.related = QCheckBox(), QCheckBox(checked=True)
        self.related.setToolTip("each object's region, distance and angle, if the Regions tab has some")
        self.save = widgets.button("Export…", session.action(self._ask))
        layout = QFormLayout(fields := QWidget())
        layout.setContentsMargins(0, 0, 0, 0)
        rows = {"as": self.format, "objects": self.table, "where": self.where, "unit": self.unit}
        for name, widget in (
            rows | {"intensities": self.intensities, "ring": self.ring, "regions": self.related}
        ).items():
            layout.addRow(name, widget)
        widgets.stack(
            self, fields, self.save, widgets.label("The Regions tab's summary follows where and unit too.")
        )
        session.subject_changed.connect(self._list_tables)
        self._worker.idle.connect(lambda: self.save.setEnabled(True))

    def _list_tables(self) -> None:
        self.table.clear()
        if (subject := self._session.subject) and (result := subject.finished):
            main, tables = result.store.manifest.object_table, result.store.manifest.tables
            for table in dict.fromkeys([main, *(tables if main == "curves" else ["points"])]):
                self.table.addItem("blobs" if table == main == "points" else table, table)

    def summary_options(self) -> dict[str, Any]:
        where, ring, unit = self.where.text().strip(), self.ring.text().strip(), self.unit.currentText()
        selection = {"where": where, "table": self.table.currentData(), "ring": ring or None} if where else {}
        return selection | ({} if unit == _OWN_UNIT else {"unit": unit})

    def _ask(self) -> None:
        stem, suffix = os.path.basename(self._session.require_result().path).partition(".")[0], self._suffix
        widgets.with_file(self, self.write, f"{self.format.currentText()} (*{suffix})", f"{stem}{suffix}")

    @property
    def _suffix(self) -> str:
        return FORMATS[self.format.currentText()][0]

    def write(self, path: Any) -> None:
        result, held, suffix = self._session.require_result(), ExitStack(), self._suffix
        options = self.summary_options() | FORMATS[self.format.currentText()][1]
        if suffix in _WITH_COLUMNS:
            options |= {"intensities": self.intensities.isChecked(), "ring": self.ring.text().strip() or None}
        elif suffix == ".tif":
            options.pop("unit", None)
        if suffix in (*_WITH_COLUMNS, ".zip"):
            options |= {"table": self.table.currentData(), "outlines": "outlines" in result.store.labels}
        if self.related.isChecked() and (suffix in _WITH_COLUMNS or "where" in options):
            options["regions"] = held.enter_context(self._session.marks.regions_file())
        path = os.fspath(path)
        if not os.path.splitext(path)[1]:  # the dialog has not asked about this name
            path = check_output_file(path + suffix, False, [])
        self.save.setEnabled(False)
        self._worker.start(partial(self._work, result, held, path, options))

    def _work(self, result: Result, held: ExitStack, path: str, options: dict[str, Any], job: Job) -> None:
        with held:
            export(result, path, overwrite=True, **options)
        job.say(f"Saved {path}")
