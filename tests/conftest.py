import gc

import pytest
import tifffile
from hypothesis import HealthCheck, settings
from support import RIDGES, texture

import symfd_dask as sfd
from symfd_dask.storage import retries

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all the libraries


@pytest.fixture
def short_training(monkeypatch):
    monkeypatch.setattr("symfd_dask.fitting.learning._MOST_STEPS", 300)


@pytest.fixture(scope="session")
def slide(tmp_path_factory):
    """A tiled TIFF of half-micrometre pixels that spans several tiles of every stage."""
    path = tmp_path_factory.mktemp("slide") / "slide.tif"
    tifffile.imwrite(path, texture((1100, 530)), tile=(128, 128), resolution=(20000, 20000), resolutionunit=3)
    return path


@pytest.fixture(scope="session")
def undisturbed(slide):
    """The slide's result from one plain run. Tests must not change it."""
    path = slide.with_name("undisturbed.ome.zarr")
    sfd.run(slide, path, RIDGES, tile=256)
    return path


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.ome.zarr"


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(retries, "RETRY_DELAYS", (0, 0, 0))
