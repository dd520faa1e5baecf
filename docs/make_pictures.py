"""Redraw the manual's pictures with the package itself."""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import symfd_dask as sfd
from benchmarks.decoys import among_decoys
from symfd_dask.cli.main import main

FOLDER = Path(__file__).resolve().parent / "pictures"
SCENE = sfd.evaluation.make_scene("simple-ridges", noise="medium", seed=1).image[:420, 200:700]


def save(figure: Figure, name: str, dpi: int) -> None:
    figure.savefig(FOLDER / name, dpi=dpi, bbox_inches="tight")
    compress(FOLDER / name, name)


def compress(path: Path, name: str) -> None:
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((1300, 1300))
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(FOLDER / name, optimize=True)


def tutorial(page: str, pictures: dict[str, str]) -> None:
    """Its own commands draw its pictures."""
    blocks = re.findall(r"```console\n(.*?)```", (FOLDER.parent / page).read_text("utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in "".join(blocks).splitlines():
            main(shlex.split(line)[1:])
        for drawn, name in pictures.items():
            compress(Path(f"{drawn}.png"), f"{name}.png")


def compare(name: str, settings: list[dict[str, object]], image: np.ndarray = SCENE, **shared: object) -> None:
    figure = Figure((12, 3.7), layout="constrained")
    for axes, values in zip(figure.subplots(1, len(settings)), settings, strict=True):
        filled = sfd.extract(sfd.detect(image, sfd.Ridges(polarity="bright").replace(**shared | values))).filled
        axes.imshow(image, cmap="gray")
        axes.imshow(
            np.where(filled, 1, np.nan), cmap="autumn_r", vmin=0, vmax=2, alpha=0.8, interpolation="nearest"
        )
        axes.set(title=", ".join(f"{key}={value}" for key, value in values.items()), xticks=[], yticks=[])
    save(figure, name, 80)


def fitting() -> None:
    figure = Figure((12, 8.4), layout="constrained")
    for (first, *others), feature in zip(figure.subplots(2, 3), ("ridges", "blobs"), strict=True):
        scene, other = among_decoys(feature, 0), among_decoys(feature, 2)
        if feature == "ridges":
            kinds = {"feature": scene.wanted[:3], "not this": scene.decoys[:3]}
            marks = [(name, "LineString", path[::40, ::-1]) for name, paths in kinds.items() for path in paths]
        else:
            marks = [("feature", "MultiPoint", np.array([path.mean(0)[::-1] for path in scene.wanted]))]
        first.imshow(scene.image, cmap="gray")
        for name, kind, places in marks:
            first.plot(*places.T, "-" if kind == "LineString" else "o", c="lime" if name == "feature" else "red")
        first.set(title="Strokes: feature, and not this" if len(marks) > 1 else "Points", xticks=[], yticks=[])
        drawing = [
            {"geometry": {"type": kind, "coordinates": (places + 0.5).tolist()}, "properties": {"name": name}}
            for name, kind, places in marks
        ]
        plain = sfd.Ridges() if feature == "ridges" else sfd.Blobs(min_width=12, max_width=24, outlines=True)
        detectors = {"Plain": plain.replace(polarity="dark"), "Fitted": sfd.fit(scene.image, drawing, feature)}
        for axes, (title, detector) in zip(others, detectors.items(), strict=True):
            objects = sfd.extract(sfd.detect(other.image, detector))
            axes.imshow(other.image, cmap="gray")
            axes.contour((objects.filled if feature == "ridges" else objects.outlines) > 0, [0.5], colors="orange")
            axes.set(title=f"{title}, on another image", xticks=[], yticks=[])
    save(figure, "fitting.png", 75)


tutorial(
    "tutorial.md", {name: f"tutorial-{name}" for name in ("first", "close", "fibres")} | {"regions": "regions"}
)
tutorial("networks.md", {"network": "tutorial-network"})
tutorial("volumes.md", {"neuron": "tutorial-volume"})
tutorial(
    "studies.md",
    {name: f"study-{name}" for name in ("foci", "collagen", "fractures")} | {"positive": "study-stain"},
)
fitting()
maps = sfd.detect(sfd.open_image(SCENE, pixel_size=0.5), sfd.Ridges())
save(sfd.plotting.plot_maps(SCENE, maps, show=["orientation", "width"]), "overview.png", 80)
save(sfd.plotting.plot_molecules(sfd.Ridges()), "molecules.png", 70)
compare("widths.png", [{"min_width": low, "max_width": high} for low, high in ((1.5, 3), (3, 10), (14, 28))])
compare("contrast.png", [{"min_contrast": value} for value in (2, "auto", 80)])
noisy = sfd.evaluation.make_scene("simple-ridges", noise="severe", seed=1).image[:420, 200:700]
compare("length.png", [{"length": value} for value in (8, 20, 70)], noisy, min_contrast=22)
clean = sfd.evaluation.make_scene("complex-ridges", seed=1).image[:420, 200:700]
compare("offset.png", [{"scale_offset": value} for value in (-1, 1, 3)], clean, min_contrast=5)

tangle = sfd.evaluation.make_fibres(seed=3, wavy=True)[0]
save(sfd.plotting.plot_maps(tangle, sfd.detect(tangle, sfd.preset("fibres")), show="fibre"), "fibres.png", 55)
