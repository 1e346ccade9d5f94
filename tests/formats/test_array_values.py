"""Fields in arrays, and in npy, npz and HDF5 files."""

import pickle
import tracemalloc

import h5py
import numpy as np
import pytest

from parmfmfe.case.model import ArrayValues, FileValues
from parmfmfe.errors import ParmfmfeError
from tests.support.fields import whole_rows
from tests.support.shared import shared_path

GRID, COUNT = (4, 3, 2), 24
FORMATS = ["npy", "npz", "h5"]


def stored(folder, kind, array):
    if kind == "array":
        return ArrayValues(array, 2.0, "here")
    path = folder / f"k.{kind}"
    if kind == "npy":
        np.save(path, array)
    elif kind == "npz":
        np.savez_compressed(path, kx=array)
    else:
        with h5py.File(path, "w") as store:
            store["rock/kx"] = array
    return FileValues(path, None, 2.0, "here")


def read(field, start=0, stop=COUNT):
    return whole_rows(field, COUNT, start, stop, (1, 3, 9), GRID)


@pytest.mark.parametrize("kind", ["array", *FORMATS])
@pytest.mark.parametrize("shape", [(24,), (1, 24), (24, 1), (2, 3, 4), (24, 3), (2, 3, 4, 3), (24, 3, 3), (24, 9)])
def test_any_ranks_rows_are_those_of_the_whole(tmp_path, kind, shape):
    array = np.asfortranarray(np.arange(np.prod(shape), dtype=">f4").reshape(shape))
    field = stored(tmp_path, kind, array)
    for start, stop in [(0, 24), (0, 5), (5, 5), (11, 13), (23, 24)]:
        rows = read(field, start, stop)
        assert rows.dtype == np.float64
        np.testing.assert_array_equal(rows, 2 * array.reshape(COUNT, -1)[start:stop])


@pytest.mark.parametrize("kind", ["npy", "h5"])
def test_a_rank_holds_only_its_slice(tmp_path, kind):
    field = stored(tmp_path, kind, np.ones((100, 100, 100)))
    whole_rows(field, 10**6, 0, 1, grid_shape=(100, 100, 100))
    tracemalloc.start()
    whole_rows(field, 10**6, 500_000, 510_000, grid_shape=(100, 100, 100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 10**6 / 10


@pytest.mark.parametrize("kind", ["array", *FORMATS])
@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(23), "23 values, but the mesh has 24 cells"),
        (np.ones(72), "72 values"),
        (np.ones((4, 3, 2)), r"needs \(2, 3, 4\).*array\.T"),
        (np.ones((3, 24)), "must come last"),
        (np.ones((24, 2)), r"\(24, 3\)"),
        (np.ones(24, complex), "real numbers"),
        (np.where(np.arange(24) == 17, np.nan, 1).reshape(2, 3, 4), r"NaN at index \[1, 1, 1\]"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(tmp_path, kind, array, cause):
    with pytest.raises(ParmfmfeError, match=f"^here: .*{cause}"):
        read(stored(tmp_path, kind, array), start=13)


def test_masked_values_are_not_numbers():
    with pytest.raises(ParmfmfeError, match=r"index \[3\]"):
        read(ArrayValues(np.ma.masked_equal(np.arange(24), 3), 1.0, "here"))


@pytest.mark.parametrize("kind", FORMATS)
def test_a_file_cut_anywhere_is_refused(tmp_path, kind):
    field = stored(tmp_path, kind, np.ones(COUNT))
    whole = field.path.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 25, dtype=int):
        field.path.write_bytes(whole[:length])
        with pytest.raises(ParmfmfeError, match=field.path.name):
            read(field)


def test_nothing_is_unpickled(tmp_path):
    fields = [stored(tmp_path, kind, np.ones(COUNT, object)) for kind in ("npy", "npz")]
    (tmp_path / "k.pkl").write_bytes(pickle.dumps([1.0] * COUNT))
    for field in [*fields, FileValues(tmp_path / "k.pkl", None, 1.0, "here")]:
        with pytest.raises(ParmfmfeError, match=r"never unpickled|is a pickle"):
            read(field)


def test_key_chooses_an_array(tmp_path):
    path = tmp_path / "k.npz"
    np.savez(path, kx=np.ones(COUNT), kz=np.full(COUNT, 5))
    assert (read(FileValues(path, "KZ", 1.0, "here")) == 5).all()
    for key, cause in [(None, "kx, kz"), ("kzz", 'Did you mean "kz"')]:
        with pytest.raises(ParmfmfeError, match=cause):
            read(FileValues(path, key, 1.0, "here"))


def test_spe10_has_its_published_mean():
    field = FileValues(shared_path("data/spe10/model2_permeability.npz"), "kx", 1.0, "here")
    assert whole_rows(field, 1_122_000, 0, 1_122_000, grid_shape=(60, 220, 85)).mean() == pytest.approx(355.5915)
