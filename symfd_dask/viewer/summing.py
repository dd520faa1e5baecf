"""The Regions tab: regions drawn here, and a result's summary by them."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import pandas as pd
from qtpy.QtWidgets import QAbstractItemView, QLineEdit, QTableWidget, QTableWidgetItem, QWidget

from symfd_dask.errors import InputError
from symfd_dask.pipeline.summarize import summarize
from symfd_dask.results.result import Result
from symfd_dask.results.summaries.summary import headline_columns, in_brief
from symfd_dask.viewer import widgets
from symfd_dask.viewer.marking import DRAWINGS, GEOJSON, Marking, draw
from symfd_dask.viewer.marks import REGIONS
from symfd_dask.viewer.session import Session
from symfd_dask.viewer.worker import Job

_SHOWN_ROWS = 500


class Summing(QWidget):
    def __init__(self, session: Session, marking: Marking, options: Callable[[], dict[str, Any]]) -> None:
        """`options` gives the selection and the unit."""
        super().__init__()
        self._options = options
        self._session, self._worker = session, session.worker()
        self.summary: pd.DataFrame | None = None
        action, self.save = session.action, partial(marking.save, roles=(REGIONS,))
        self.tools = {
            name: widgets.button(name, action(partial(draw, session, REGIONS, mode)))
            for name, mode in (("Box", "add_rectangle"), ("Lasso", "add_polygon_lasso"), ("Select", "select"))
        }
        self.name = QLineEdit(placeholderText="Name the selected regions, or the last")
        self.name.returnPressed.connect(action(self._rename))
        self.summarize = widgets.button("Summarize", action(self.sum_up))
        self.table = QTableWidget(editTriggers=QAbstractItemView.EditTrigger.NoEditTriggers, minimumHeight=180)
        self.table.verticalHeader().hide()
        load = action(lambda: widgets.with_file(self, self.load, DRAWINGS))
        save = action(lambda: widgets.with_file(self, self.save, GEOJSON, "regions.geojson"))
        export = action(self._export)
        widgets.stack(
            self, widgets.row(*self.tools.values()), self.name,
            widgets.row(widgets.button("Load regions…", load), widgets.button("Save regions…", save)),
            widgets.row(self.summarize, widgets.button("Save the table…", export)), self.table,
        )  # fmt: skip
        session.subject_changed.connect(self._forget)
        self._worker.idle.connect(lambda: self.summarize.setEnabled(True))

    def _forget(self) -> None:
        self._worker.drop()
        self.summary = None
        self.table.setRowCount(0)
        self.table.setColumnCount(0)

    def _rename(self) -> None:
        if not self._session.marks.count(REGIONS):
            raise InputError("Draw a region first.")
        self._session.marks.name_regions(self.name.text())
        self.name.clear()

    def load(self, path: Any) -> None:
        self._session.say(f"Loaded {self._session.marks.load_regions(path):,} regions.")

    def _export(self) -> None:
        self._session.require_result()
        widgets.with_file(self, self.sum_up, "Tables (*.csv *.parquet)", "summary.csv")

    def sum_up(self, output: Any = None) -> None:
        """Without regions, the whole image is one."""
        result, held = self._session.require_result(), ExitStack()
        regions = held.enter_context(self._session.marks.regions_file())
        self.summarize.setEnabled(False)
        self._worker.start(partial(self._work, result, held, regions, self._options(), output))

    def _work(
        self, result: Result, held: ExitStack, regions: Any, options: dict[str, Any], output: Any, job: Job
    ) -> None:
        with held:
            job.deliver(self._show, summarize(result, regions, output=output, overwrite=True, **options))
        if output:
            job.say(f"Saved {os.fspath(output)}")

    def _show(self, summary: pd.DataFrame) -> None:
        self.summary, shown = summary, headline_columns(summary).head(_SHOWN_ROWS)
        self.table.setRowCount(len(shown))
        self.table.setColumnCount(shown.shape[1])
        self.table.setHorizontalHeaderLabels(list(shown))
        for row, values in enumerate(shown.itertuples(index=False)):
            for column, value in enumerate(values):
                text = in_brief(value) if isinstance(value, float) else str(value)
                self.table.setItem(row, column, QTableWidgetItem(text))
        self.table.resizeColumnsToContents()
