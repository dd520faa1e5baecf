"""The pictures that commands draw. Their names are checked before any work, and Matplotlib loads only for them."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import symfd_dask as sfd
from symfd_dask.cli import messages
from symfd_dask.cli.arguments import SELECTING
from symfd_dask.errors import InputError, suggestion
from symfd_dask.storage.locations import Locations, normalise
from symfd_dask.validation import from_text

if TYPE_CHECKING:
    from symfd_dask.pipeline.queries import Query


def check_run_preview(options: Namespace, picture: str, source: str, result: str) -> None:
    """Like its objects, a result's preview follows the run; --overwrite would discard the maps too."""
    from symfd_dask.plotting.preview import check_picture_path, is_preview_of

    inputs: list[str | None] = [normalise(item) for item in (source, result, options.mask) if item]
    check_picture_path(picture, options.overwrite or is_preview_of(picture, result), inputs)


def planned_previews(options: Namespace) -> list[tuple[str, str, str]]:
    """The (source, result, picture) of each image of a batch."""
    from symfd_dask.pipeline.batch import find_inputs
    from symfd_dask.plotting.preview import picture_paths
    from symfd_dask.results.companions import result_names

    with warnings.catch_warnings(action="ignore"):  # the run gives them
        sources = find_inputs(options.inputs, options.mask, options.slices).images
    pictures = picture_paths(options.preview, result_names(sources, normalise(options.output))).items()
    planned = [
        (source, f"{normalise(options.output)}/{name}.ome.zarr", picture)
        for source, (name, picture) in zip(sources, pictures, strict=True)
    ]
    inputs = Locations(sources)
    for source, result, picture in planned:
        if inputs.overlap(picture):
            raise InputError(f"The picture {messages.place(picture)} would replace an input. Choose another name.")
        check_run_preview(options, picture, source, result)
    return planned


def _checked_paths(path: str, results: dict[str, Any], many: bool, options: Namespace) -> dict[str, str]:
    from symfd_dask.plotting.preview import check_picture_path, picture_paths

    if many and options.source:
        raise InputError("--source is for a single result.")
    inputs = [item for result in results.values() for item in result.store.inputs]
    inputs += [normalise(item) for item in (options.source, getattr(options, "regions", None)) if item]
    paths = picture_paths(path, results) if many else dict.fromkeys(results, path)
    known = Locations(inputs)
    for name in paths.values():
        check_picture_path(name, options.overwrite, known)
    return paths


def preview(options: Namespace) -> int:
    from symfd_dask.pipeline.queries import Query
    from symfd_dask.plotting.preview import save_figure
    from symfd_dask.results.listing import is_one_result, open_results

    many = not is_one_result(options.result)
    results = (
        open_results(options.result)
        if many
        else {"": sfd.open_result(options.result, allow_incomplete=options.molecules)}
    )
    chosen = {name: getattr(options, name) for name in (*SELECTING, "region", "show", "overwrite")}
    chosen["plane"] = options.plane and from_text(options.plane, "plane")
    regions = (
        Query.of(options.result, regions=options.regions).regions if many and options.regions is not None else {}
    )
    for name, path in _checked_paths(options.file, results, many, options).items():
        chosen["regions"] = regions.get(name, options.regions)
        if options.molecules:
            save_figure(sfd.plotting.plot_molecules(results[name].detector), normalise(path))
        else:
            sfd.plotting.preview(results[name], path, **chosen)
        print(f"Picture: {messages.place(path)}")
    return 0


def summary_previews(options: Namespace, query: "Query") -> tuple[list[str], Callable[..., None] | None]:
    """Their paths, and what draws each result's. Groups and histograms have one picture for all."""
    from symfd_dask.plotting.preview import check_picture_path, save_figure
    from symfd_dask.plotting.summaries import draw_summary

    if options.by and options.by not in (known := query.groups.columns if query.groups else []):
        raise InputError(
            f"--by must name a column of the --groups. {suggestion(options.by, known) if known else ''}"
        )
    if query.groups or options.histogram:
        return [check_picture_path(options.preview, options.overwrite, query.inputs)], None
    paths = _checked_paths(options.preview, query.results, len(query.results) > 1, options)

    def draw(summary: Any, scheduler: Any) -> None:
        save_figure(
            draw_summary(summary, scheduler, options.source, unit=query.unit), normalise(paths[summary.name])
        )

    return list(paths.values()), draw


def compare_groups(summary: Any, by: str | None, location: str) -> None:
    from symfd_dask.plotting.preview import save_figure

    by = f"group_{by}" if f"group_{by}" in summary else by
    save_figure(sfd.plotting.plot_groups(summary, by), location)
