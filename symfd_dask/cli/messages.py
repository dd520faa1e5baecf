"""Summaries and descriptions, as text for people."""

from typing import Any

from symfd_dask.measures.config import as_toml
from symfd_dask.measures.detectors.base import PLANAR_FIELDS
from symfd_dask.storage.locations import redact
from symfd_dask.storage.text import terminal_safe
from symfd_dask.units import counted, format_count, in_readable_unit

_SHOWN_ROWS = 20


def place(location: str) -> str:
    return terminal_safe(redact(location))


def run_summary(summary: dict[str, Any], unit: str | None = None) -> str:
    counts = (f"{summary[f'tiles_{state}']:,} {state}" for state in ("computed", "reused", "skipped"))
    lines = [f"Tiles: {', '.join(counts)}, of {summary['tiles_total']:,}, in {summary['seconds']:.1f} s."]
    if summary.get("repaired"):
        lines.append("Some files of the result were damaged, and are repaired.")
    if "objects" in summary:
        lines.append(_found(summary, unit))
        lines += [summary[key] for key in ("hint", "width_hint", "planes_hint") if key in summary]
    if summary.get("spacing") and (sides := summary["pixel_size"]):
        pixel, shown = in_readable_unit(sides[1], summary["unit"], unit)
        voxel = " × ".join(f"{step * pixel:.4g}" for step in (*summary["spacing"], 1))
        lines.append(f"A voxel was {voxel} {shown}, along z, y and x.")
    lines.append(f"min_contrast was {summary['min_contrast']:g}.")
    if not summary["complete"]:
        lines.append("This part is done. Once all parts are, run the command without --part to finish the result.")
    return "\n".join([*lines, f"Result: {place(summary['output'])}"])


def _found(figures: dict[str, Any], wanted_unit: str | None = None) -> str:
    from symfd_dask.results.totals import POWERS, pixel_of

    count, feature, pixel = figures["objects"], figures["feature"], pixel_of(figures)
    words = [
        f"Found {format_count(count, feature, figures.get('dimensions', 2))}" if count else f"Found no {feature}"
    ]
    for key, power in POWERS.items():
        if count and figures.get(key) is not None:
            digits, raised = ".3g" if key == "median_width" else ",.0f", "²" * (power - 1)
            words.append(f"{key.replace('_', ' ')} {figures[key]:{digits}} px{raised}")
            if pixel:
                side, unit = in_readable_unit(pixel, figures["unit"], wanted_unit)
                size = figures[key] * side**power
                words[-1] += f" ({size:{',.0f' if size >= 100 else '.3g'}} {unit}{raised})"
    if fibres := figures.get("fibres"):
        words.append(f"in {counted(fibres, 'fibre')}")
    if figures.get("meshes"):
        words.append(f"enclosing {figures['meshes']:,} {'mesh' if figures['meshes'] == 1 else 'meshes'}")
    return ", ".join(words) + "."


def headline_figures(table: Any) -> str:
    """A summary's main columns, in physical units where it has them, for its first rows."""
    from symfd_dask.results.summaries.summary import headline_columns, in_brief

    shown = (table if "start" in table else headline_columns(table)).head(_SHOWN_ROWS)
    safe = shown.rename(columns=terminal_safe).map(
        lambda value: terminal_safe(value) if isinstance(value, str) else value
    )
    more = f"\n... and {len(table) - len(shown):,} more rows" if len(table) > len(shown) else ""
    return safe.to_string(index=False, float_format=in_brief) + more


def description(described: dict[str, Any]) -> str:
    lines = _result_lines(described) if described["kind"] == "result" else _image_lines(described)
    return "\n".join(map(terminal_safe, [described["path"], *lines]))


def verdict(report: dict[str, Any]) -> str:
    """On a result that was verified."""
    name, damaged = terminal_safe(report["path"]), report["damaged"]
    if damaged:
        lines = [terminal_safe(f"  {file} {problem}") for file, problem in damaged.items()]
        return "\n".join([f"{name} has {counted(len(damaged), 'damaged file')}:", *lines])
    if not report["complete"]:
        return f"{name} is unfinished. No damage was found in the maps that are done."
    if not report["checksums"]:
        return f"No damage was found in {name}. It is older than checksums, so a few changed bytes could pass."
    return f"{name} is whole."


def _size(sizes: Any) -> str:
    return " × ".join(f"{size:.7g}" for size in sizes)


def _pixel_size(described: dict[str, Any]) -> str:
    if not described["pixel_size"]:
        return "unknown"
    size, source = f"{_size(described['pixel_size'])} {described['unit']}", described["pixel_size_source"]
    return f"{size}, from {source}" if source else size


def _place_lines(described: dict[str, Any]) -> list[str]:
    lines = [f"  pixel size  {_pixel_size(described)}"]
    for axis, (step, unit) in described["steps"].items():
        lines.append(f"  {f'{axis} step':<12}{step:.7g} {unit or ''}".rstrip())
    if described["crs"]:
        lines.append(f"  system      {described['crs']}")
    return lines


def _image_lines(described: dict[str, Any]) -> list[str]:
    lines = []
    for number, series in enumerate(described["series"]):
        channels = ", ".join(f"{index} {name}".strip() for index, name in enumerate(series["channels"]))
        channels = channels if len(series["channels"]) > 1 else "one"
        if series["colour"]:
            channels += "; also luminance, hematoxylin, eosin, dab"
        title = " ".join(dict.fromkeys(filter(None, [str(number), series["path"], series["name"]])))
        if len(described["series"]) > 1 and number == described["default_series"]:
            title += " (the default)"
        lines += [
            f"Series {title}",
            f"  axes        {', '.join(series['axes'])}; {series['dtype']}",
            f"  channels    {channels}",
            *_place_lines(series),
            *(f"  read as     {note}" for note in series["reading"]),
            *(f"  warning     {doubt}" for doubt in series["warnings"]),
        ]
        for index, level in enumerate(series["levels"]):
            reduced = f", downsampled {level['downsample']:.4g}×" if index else ""
            lines.append(f"  level {index:<6}{_size(level['shape'])}{reduced}")
    return lines


def _result_lines(described: dict[str, Any]) -> list[str]:
    source, options = described["source"], described["options"]
    progress = f"incomplete: {described['tiles_done']:,} of {described['tiles_total']:,} tiles are measured"
    lines = [
        f"Result of {described['feature']}, {'complete' if described['complete'] else progress}",
        f"  made by     symfd-dask {described['package_version']}, format version {described['format_version']}",
        f"  source      {source['path'] or 'an array'}",
        f"  read as     series {source['series']}, level {source['level']}, channel {source['channel'] or 0}, "
        f"region {','.join(f'{start}:{stop}' for start, stop in source['region'])}",
        *(
            f"  planes      {axis} from {start} to below {stop}"
            for axis, (start, stop) in source["planes"].items()
        ),
        *([f"  projection  {source['project']}"] if source["project"] else []),
        f"  mask        {described['mask'] or 'none'}",
        f"  shape       {_size(source['shape'])}",
        *_place_lines(described),
        f"  maps        {', '.join(options['maps']) or 'none'}{'; compact' if options['compact'] else ''}",
    ]
    if figures := described["objects"]:
        first = described["parameters"][0]
        found = _found(
            described | figures | {"dimensions": first.get("dimensions", 2), "spacing": first.get("spacing")}
        )
        lines.append(f"  objects     {found}")
    parameters = as_toml(described["feature"], described["parameters"], False).splitlines()
    idle = PLANAR_FIELDS if described["parameters"][0].get("dimensions") == 3 else ()
    return [*lines, "Parameters", *(f"  {line}" for line in parameters if line.partition(" ")[0] not in idle)]
