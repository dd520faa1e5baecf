"""What each command does. The package loads its parts only as they are used."""

import dataclasses
import json
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import symfd_dask as sfd
from symfd_dask.cli import load, messages, pictures
from symfd_dask.cli.arguments import SELECTING, field_names
from symfd_dask.errors import DamagedResultError, InputError
from symfd_dask.measures.config import build_detector, check_config_name, config_text
from symfd_dask.measures.detectors import FEATURES, Detector
from symfd_dask.storage.locations import normalise, redact
from symfd_dask.storage.text import terminal_safe
from symfd_dask.validation import checked_unit, from_text

_ALIKE = 3  # errors of one cause that a batch prints
_OPENING = ("series", "level", "channel", "pixel_size")
_PLANNED = (
    "series", "level", "channel", "region", "pixel_size", "mask", "maps", "compact", "tile", "workers", "memory",
    "boundary", "engine", "z_step", "planes", "project", "slices",
)  # fmt: skip


def _detect(options: Namespace) -> int:
    given = {
        name: from_text(getattr(options, name), name) for name in field_names(options.command) if name in options
    }
    given |= {"dimensions": 3} if options.dimensions else {}
    detector = build_detector(options.command, options.config, given | {"preset": options.preset})
    options.unit = checked_unit(options.unit)
    load("pipeline.run")
    if options.preview:
        load("plotting")
    from symfd_dask.pipeline.executors.cluster import connected
    from symfd_dask.pipeline.executors.resources import checked_memory, checked_workers
    from symfd_dask.sources.formats.ndtiff import stacks_folder
    from symfd_dask.sources.listing import is_batch, is_one_dicom_series

    planned = {name: getattr(options, name) for name in _PLANNED}
    planned |= {"client": options.scheduler, "objects": not options.no_objects}
    # A folder of NDTiff or DICOM is one image, unless the output is a folder for a batch.
    first, names_a_result = normalise(options.inputs[0]), options.output.lower().rstrip("/\\").endswith(".zarr")
    is_one = options.slices or (names_a_result and (stacks_folder(first) or is_one_dicom_series(first)))
    batch = len(options.inputs) > 1 or (is_batch(first) and not is_one)
    if options.preview and options.part:
        raise InputError("--preview needs a finished result; run 'symfd preview' afterwards.")
    if options.dry_run:
        with connected(
            options.scheduler, checked_workers(options.workers), checked_memory(options.memory)
        ) as client:
            return _dry_run(options, detector, planned | {"client": client}, batch)
    planned |= {name: getattr(options, name) for name in ("zarr_format", "part", "overwrite")}
    planned |= {"progress": not options.quiet}
    return (_run_batch if batch else _run_one)(options, detector, planned)


def _dry_run(options: Namespace, detector: Detector, planned: dict[str, Any], batch: bool) -> int:
    from symfd_dask.pipeline.batch import find_inputs

    plans: list[dict[str, Any]] = []
    lines = []
    sources = find_inputs(options.inputs, options.mask, options.slices).images if batch else options.inputs
    for source in map(normalise, sources):
        if batch:
            lines.append(messages.place(source))
        try:
            plan = sfd.plan(source, detector, **planned)
        except InputError as error:
            if not batch:
                raise
            plans.append({"input": redact(source), "error": str(error)})
            lines.append(terminal_safe(f"Error     {error}"))
            continue
        untouched = dict.fromkeys(("tiles_computed", "tiles_reused", "tiles_skipped"), 0)
        plans.append({"input": redact(source), **dataclasses.asdict(plan), **untouched})
        lines.append(str(plan))
    print(json.dumps({"plans": plans} if batch else plans[0]) if options.json else "\n".join(lines))
    return int(any("error" in plan for plan in plans))


def _run_one(options: Namespace, detector: Detector, planned: dict[str, Any]) -> int:
    [source] = options.inputs
    if options.preview:  # refuse a bad name before the work, not after it
        pictures.check_run_preview(options, options.preview, source, options.output)
    result = sfd.run(source, options.output, detector, **planned)
    if options.preview:
        sfd.plotting.preview(result, options.preview, source=source, overwrite=True)
    picture = f"\nPicture: {messages.place(options.preview)}" if options.preview else ""
    print(
        json.dumps(result.summary)
        if options.json
        else messages.run_summary(result.summary, options.unit) + picture
    )
    return 0


def _run_batch(options: Namespace, detector: Detector, planned: dict[str, Any]) -> int:
    previews = pictures.planned_previews(options) if options.preview else []
    table = sfd.run_batch(options.inputs, options.output, detector, unit=options.unit, **planned)
    for (source, result, picture), status in zip(previews, table["status"], strict=False):
        if status == "ok":
            sfd.plotting.preview(result, picture, source=source, overwrite=True)
    failed = table[table["status"] == "failed"]
    by_cause: dict[str, list[str]] = {}
    for source, error in zip(failed["input"], failed["error"], strict=True):
        named = error if source in error else f"{source}: {error}"
        by_cause.setdefault(named.replace(source, ""), []).append(named)
    for errors in by_cause.values():
        more = [f"The same for {len(errors) - _ALIKE:,} more; see summary.csv."] if len(errors) > _ALIKE else []
        for line in errors[:_ALIKE] + more:
            print(terminal_safe(f"symfd: error: {line}"), file=sys.stderr)
    for source, hint in table[["input", "width_hint"]].dropna().to_numpy():
        print(terminal_safe(f"symfd: warning: {source}: {hint}"), file=sys.stderr)
    if "planes_hint" in table:
        print(f"symfd: warning: {table['planes_hint'].dropna().iloc[0]}", file=sys.stderr)
    output = redact(normalise(options.output))
    if options.json:
        totals = {name: int(table[name].sum()) for name in table if name.startswith("tiles_")}
        results = json.loads(table.to_json(orient="records"))
        report = {"output": output, "failed": len(failed), **totals}
        print(json.dumps(report | {"left_out": table.attrs["left_out"], "results": results}))
    else:
        done, rest = (int((table["status"] == status).sum()) for status in ("ok", "partial"))
        if rest:
            print(f"This part finished {done} images and {len(failed)} failed; {rest} wait for other parts.")
            print("Once all parts are done, run the command without --part to finish the batch.")
        else:
            print(f"{done} of {len(table)} images done, {len(failed)} failed.")
        print(f"Results: {messages.place(output)}")
        if previews:
            print(f"Pictures: {messages.place(previews[0][2])}{', and so on' if len(previews) > 1 else ''}")
    return int(len(failed) > 0)


def _info(options: Namespace) -> int:
    if options.path.lower().endswith(".toml"):
        raise InputError("info describes images and results. A config is plain text; open it in an editor.")
    if options.verify:
        return _verify(options)
    described = sfd.describe(options.path, slices=options.slices)
    print(json.dumps(described) if options.json else messages.description(described))
    return 0


def _verify(options: Namespace) -> int:
    from symfd_dask.results.listing import is_one_result, result_locations

    single = is_one_result(options.path)
    locations = [normalise(options.path)] if single else result_locations(normalise(options.path))
    reports = []
    for location in locations:
        damaged = sfd.verify(location, progress=not options.json)
        try:
            reports.append(sfd.describe(location) | {"damaged": damaged})
        except DamagedResultError:
            reports.append({"kind": "result", "path": redact(location), "damaged": damaged})
    if options.json:
        print(json.dumps(reports[0] if single else {"results": reports}))
    elif single and "complete" in reports[0]:
        print(messages.description(reports[0]), messages.verdict(reports[0]), sep="\n")
    else:
        print(*map(messages.verdict, reports), sep="\n")
    if first := next((report["damaged"] for report in reports if report["damaged"]), None):
        raise DamagedResultError(*next(iter(first.items())))
    return 0


def _export(options: Namespace) -> int:
    results = options.results if len(options.results) > 1 else options.results[0]
    own = (*SELECTING, "unit", "groups", "intensities", "outlines", "labels", "overwrite", "show", "workers")
    sfd.export(
        results, options.file, fps=options.fps and from_text(options.fps, "fps"), client=options.scheduler,
        progress=not options.quiet, **{name: getattr(options, name) for name in own},
    )  # fmt: skip
    print(f"Exported: {messages.place(options.file)}")
    return 0


def _summarize(options: Namespace) -> int:
    from symfd_dask.pipeline.summarize import Question, answer

    own = (*SELECTING, "grid", "min_fibre_length", "per_image", "mean", "histogram", "bins", "unit", "groups")
    question = Question.of(options.results, **{name: getattr(options, name) for name in own})
    if options.by and not options.preview:
        raise InputError("--by is for the --preview.")
    paths, draw = pictures.summary_previews(options, question.query) if options.preview else ([], None)
    table = answer(
        question, options.file, options.overwrite, options.scheduler, options.workers, not options.quiet, draw
    )
    if options.preview and not draw:
        pictures.compare_groups(table, options.by, paths[0])
    if not options.quiet:
        print(messages.headline_figures(table))
    print(
        f"Summary: {messages.place(options.file)}",
        *(f"Picture: {messages.place(path)}" for path in paths),
        sep="\n",
    )
    return 0


def _fit(options: Namespace) -> int:
    from symfd_dask.storage.output_file import check_output_file

    check_config_name(options.output)
    check_output_file(
        options.output,
        options.overwrite,
        map(normalise, [*options.images, *options.marks, *(options.regions or [])]),
    )
    reports: list[sfd.FitReport] = []
    detector = sfd.fit(
        options.images, options.marks, options.feature, options.regions, not options.no_learn,
        **{name: getattr(options, name) for name in _OPENING},
        not_this=options.not_this, partial=options.partial, report=reports.append, progress=not options.quiet,
        start=sfd.load_config(options.start) if options.start else None, dimensions=options.dimensions or 2,
    )  # fmt: skip
    sfd.save_config(detector, options.output, overwrite=True)
    if options.json:
        print(json.dumps({"output": redact(normalise(options.output)), **reports[0].as_dict()}))
    else:
        print(f"{reports[0]}\nDetector: {messages.place(options.output)}")
    return 0


def _view(options: Namespace) -> int:
    from symfd_dask.viewer.plugin import view

    detector = None
    if options.preset or options.config:
        detector = build_detector(None, options.config, {"preset": options.preset})
        detector = detector if options.channel is None else detector.replace(channel=options.channel)
    if options.dimensions:
        detector = (detector or sfd.Ridges()).replace(dimensions=3)
    opening = {name: getattr(options, name) for name in (*_OPENING, "z_step")} | {"slices": options.slices or None}
    view(options.path, detector, options.source, **opening)
    return 0


def _presets(options: Namespace) -> int:
    if options.name:
        print(config_text(sfd.preset(options.name)), end="")
    else:
        for name, purpose in sfd.presets().items():
            print(f"{name:23}{sfd.preset(name).feature:8}{purpose}")
    return 0


def _demo(options: Namespace) -> int:
    from symfd_dask.cli.demo import run_demo, write_study

    folder, overwrite = options.folder, options.overwrite
    print(write_study(folder, options.study, overwrite) if options.study else run_demo(folder, overwrite))
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = dict.fromkeys(FEATURES, _detect) | {
    "info": _info,
    "preview": pictures.preview,
    "summarize": _summarize,
    "export": _export,
    "fit": _fit,
    "view": _view,
    "presets": _presets,
    "demo": _demo,
}
