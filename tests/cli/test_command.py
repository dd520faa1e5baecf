import dataclasses
import json
import shlex

import pytest
from support import RIDGES, run_python

import symfd_dask as sfd
from symfd_dask.cli.arguments import parse
from symfd_dask.cli.main import main


@pytest.fixture
def symfd(capsys):
    def call(*words, code=0):
        assert main(list(map(str, words))) == code
        return capsys.readouterr()

    return call


def test_help_imports_neither_dask_nor_numba():
    code = """
import sys
from symfd_dask.cli.main import main
try:
    main(["ridges", "--help"])
finally:
    print({"dask", "numba"} & set(sys.modules))
"""
    printed = run_python(code).stdout
    assert "--min-width" in printed
    assert printed.endswith("set()\n")


@pytest.mark.parametrize("kind", [sfd.Edges, sfd.Ridges, sfd.Blobs])
def test_every_field_is_a_flag(kind):
    others = "model", "dimensions", "spacing"  # from --config, --3d and the image
    for field in (field for field in dataclasses.fields(kind) if field.name not in others):
        assert (
            getattr(parse([kind.feature, "in", "out", f"--{field.name.replace('_', '-')}", "3"]), field.name)
            == "3"
        )


def test_a_run_its_summary_and_what_follows(symfd, slide, out, tmp_path):
    words = [
        "ridges",
        slide,
        out,
        "--max-width",
        "3um",
        "--min-contrast=10",
        "--region",
        "0:300,0:200",
        "--tile",
        256,
    ]
    first = symfd(*words, "--preview", tmp_path / "a.png")
    assert all(part in first.out for part in ("curves, total length", "median width", " um)", str(out)))
    assert "2/2" in first.err
    drawn = (tmp_path / "a.png").read_bytes()
    summary = json.loads(symfd(*words, "--json", "--threshold=0.4", "--preview", tmp_path / "a.png").out)
    assert (tmp_path / "a.png").read_bytes() != drawn
    assert "exists" in symfd("ridges", slide, tmp_path / "other", "--preview", tmp_path / "a.png", code=2).err
    assert [summary[f"tiles_{state}"] for state in ("total", "computed", "reused", "skipped")] == [2, 0, 2, 0]
    assert all(part in symfd("info", out).out for part in ("complete", "max_width = 6.0", "slide.tif"))
    assert all(part in symfd("info", slide).out for part in ("1100 × 530", "0.5 × 0.5 micrometer"))
    symfd("export", out, tmp_path / "a.csv", "--table", "points")
    symfd("preview", out, tmp_path / "b.png", "--molecules")
    symfd("preview", out, tmp_path / "a.png", "--show", "width", "--region", ":50,:50", "--overwrite")
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "a.png", "b.png", out.name}


def test_flags_override_the_config_which_overrides_the_preset(symfd, slide, out, tmp_path):
    (tmp_path / "a.toml").write_text("min_contrast = 7\nthreshold = 0.3")
    symfd(
        "ridges",
        slide,
        out,
        "--region=:30,:30",
        "--preset=retina",
        "--config",
        tmp_path / "a.toml",
        "--threshold=0.4",
        "--search-scales=0,1",
    )
    assert sfd.open_result(out).detector == sfd.preset("retina").replace(
        min_contrast=7, threshold=0.4, search_scales=(0, 1)
    )


@pytest.mark.parametrize("name", sfd.presets())
def test_a_printed_preset_is_a_config(symfd, tmp_path, name):
    assert name in symfd("presets").out
    (tmp_path / "a.toml").write_text(symfd("presets", name).out)
    assert sfd.load_config(tmp_path / "a.toml") == sfd.preset(name)


def test_values_as_people_type_them(symfd, slide, out):
    typed = """--Max-Width 2,5UM --threshold=0,2 --pixel-size '0,5 um/px' --mask Tissue --maps Width --engine Fast
    --boundary Reflect --memory '1,5 gb' --region '[0:60, 0:60]' --polarity Bright --search-scales 0,1"""
    symfd("Ridges", slide, out, *shlex.split(typed))
    found = sfd.open_result(out).detector
    assert (found.max_width, found.threshold, found.polarity, found.search_scales) == (5, 0.2, "bright", (0, 1))
    assert all(part in symfd("info", out).out for part in ("mask        tissue", "from --pixel-size"))


def test_a_dry_run_writes_nothing(symfd, slide, out):
    printed = symfd("edges", slide, out, "--dry-run").out
    assert all(word in printed for word in ("Tiles", "Halo", "overlap", "Memory", "Output"))
    assert json.loads(symfd("edges", slide, out, "--dry-run", "--json", "--tile=256").out)["tiles_total"] == 15
    assert not out.exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--min-width=20"], "min_width"),
        (["--max-widht=3"], "--max-width"),
        (["--min-contrast=nan"], "min_contrast"),
        (["--min-contrast=1,500"], "1500 or 1.500"),
        (["--tile=big"], "--tile"),
        (["--region=1,2,3,4"], "Y0:Y1,X0:X1"),
        (["--preset=colonies"], "is for blobs"),
        (["--channel=dab"], "--channel"),
        (["--config=none.toml"], "does not exist"),
        (["--mask=none.png"], "does not exist"),
        (["--preview=a.txt"], ".png"),
        (["--support=none"], "in-memory"),
        (["--memory=10MB"], "--memory"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_2(symfd, slide, out, flags, message):
    printed = symfd("ridges", slide, out, *flags, code=2)
    assert message in printed.err
    assert (printed.err.count("\n"), printed.out) == (1, "")
    assert not out.exists()


def test_an_unfinished_result_is_described_but_not_exported(symfd, slide, out, tmp_path):
    sfd.run(slide, out, RIDGES, part="1/15", tile=256)
    assert "1 of 15" in symfd("info", out).out
    assert "incomplete" in symfd("export", out, tmp_path / "a.ome.tif", code=2).err


def test_the_demo_spares_other_files(symfd, tmp_path):
    (tmp_path / "sample.tif").write_text("mine")
    assert "exists" in symfd("demo", tmp_path, code=2).err


def test_a_switch_before_the_input_does_not_take_it():
    options = parse(["blobs", "--outlines", "in.tif", "out", "--separate", "False"])
    assert (options.inputs, options.outlines, options.separate) == (["in.tif"], "true", "False")
