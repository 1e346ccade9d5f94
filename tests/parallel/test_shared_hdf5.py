"""One file from all ranks: through MPI-IO, and through rank 0."""

import os
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

from parmfmfe.errors import ParmfmfeError
from parmfmfe.parallel import shared_hdf5
from parmfmfe.parallel.files import staging
from parmfmfe.parallel.shared_hdf5 import shared_file
from tests.support.disk import files_limited_to


@pytest.fixture(autouse=True, params=[False, True], ids=["rank 0", "MPI-IO"])
def mpi_io(request, monkeypatch):
    monkeypatch.setattr(shared_hdf5, "has_mpi_io", lambda: request.param)
    return request.param


def scattered(comm, count):
    """Return this rank's numbers, in no order. Rank 1 has none."""
    random = np.random.default_rng(0)
    holders = random.choice([rank for rank in range(comm.size) if rank != 1], count)
    return random.permutation(count)[holders == comm.rank]


@pytest.mark.parametrize("count", [1, 2, 101])
def test_rows_are_stored_by_number_a_piece_at_a_time(any_comm, common_path, monkeypatch, mpi_io, count):
    monkeypatch.setattr(shared_hdf5, "PIECE_BYTES", 5 * 6 * 8)
    numbers, asked = scattered(any_comm, count), []

    def rows(items):
        asked.append(len(items))
        return 6.0 * numbers[items, None, None] + np.arange(6).reshape(2, 3)

    with shared_file(any_comm, common_path / "rows.h5") as file:
        assert file.parallel == (any_comm.size > 1 and mpi_io)
        file.set_attributes("about", {"name": "Müller", "empty": "", "count": count})
        file.write_rows("rows", numbers, rows)
    assert all(1 <= length <= 5 * any_comm.size for length in asked)
    with h5py.File(common_path / "rows.h5") as stored:
        np.testing.assert_array_equal(stored["rows"], np.arange(6 * count).reshape(-1, 3))
        assert dict(stored["about"].attrs) == {"name": "Müller".encode(), "empty": b"", "count": count}


def test_rows_can_be_added_to_a_dataset(any_comm, common_path):
    numbers = scattered(any_comm, 10)
    with shared_file(any_comm, common_path / "steps.h5") as file:
        file.change(lambda hdf5: hdf5.create_dataset("steps", (0,), np.int64, maxshape=(None,), chunks=(4,)))
        for first in (0, 10):
            file.change(lambda hdf5, first=first: hdf5["steps"].resize((first + 10,)))
            file.write_rows("steps", numbers, lambda items, first=first: first + numbers[items, None], first)
    with h5py.File(common_path / "steps.h5") as stored:
        np.testing.assert_array_equal(stored["steps"], np.arange(20))


@pytest.mark.parametrize("room", [0, 3000, 500_000, 800_000])
def test_a_full_disk_is_one_error_and_spares_the_earlier_file(any_comm, common_path, monkeypatch, room):
    monkeypatch.setattr(shared_hdf5, "PIECE_BYTES", 100_000)
    if any_comm.rank == 0:
        (common_path / "rows.h5").write_text("earlier")
    numbers = scattered(any_comm, 100_000)
    with (
        pytest.raises(ParmfmfeError, match=f"^{common_path}/rows.h5: cannot write there.*Free some space"),
        ExitStack() as limit,
        staging(any_comm, common_path) as stage,
        shared_file(any_comm, stage.path("rows.h5")) as file,
    ):
        # The limit falls on one rank that writes.
        if any_comm.rank == (any_comm.size - 1 if file.parallel else 0):
            limit.enter_context(files_limited_to(room))
        file.write_array("rows", numbers, numbers)
    any_comm.barrier()
    assert os.listdir(common_path) == ["rows.h5"]
    assert (common_path / "rows.h5").read_text() == "earlier"
