"""Collective operations, exchanges and the halo, against what follows from the ranks' numbers."""

import numpy as np
import pytest

from parmfmfe.errors import NotConvergedError
from parmfmfe.mesh.box import make_box
from parmfmfe.mesh.distributed import distribute
from parmfmfe.parallel import exchange
from parmfmfe.parallel.exchange import Route, fetch_rows, number_globally


def test_reductions(any_comm):
    rank, size = any_comm.rank, any_comm.size
    assert any_comm.sum(2**40 + rank) == size * 2**40 + size * (size - 1) // 2
    assert any_comm.max(np.array([rank, -rank])).tolist() == [size - 1, 0]
    assert any_comm.min(rank + 0.5) == 0.5
    assert any_comm.any(rank == size - 1)
    assert not any_comm.any(False)
    assert any_comm.norm(np.array([3.0, 4.0])) == pytest.approx(5 * size**0.5)
    assert any_comm.allgather(rank) == list(range(size))
    assert any_comm.broadcast(rank + 7) == 7


def test_starts(any_comm):
    assert np.diff(any_comm.starts(any_comm.rank)).tolist() == list(range(any_comm.size))
    shares = np.diff(any_comm.even_starts(2**62 + 1))
    assert shares.sum() == 2**62 + 1
    assert shares.max() - shares.min() <= 1


def test_an_error_on_the_last_rank_reaches_all(any_comm):
    with pytest.raises(NotConvergedError, match=f"rank {any_comm.size - 1}"), any_comm.together():
        if any_comm.rank == any_comm.size - 1:
            raise NotConvergedError(f"rank {any_comm.rank}")


@pytest.mark.parametrize("piece_bytes", [2**30, 20])
def test_rows_arrive_in_order_and_replies_return(any_comm, monkeypatch, piece_bytes):
    monkeypatch.setattr(exchange, "PIECE_BYTES", piece_bytes)
    rank, size = any_comm.rank, any_comm.size
    rows = np.array([[rank, i] for i in range(10 * rank + 5)])
    route = Route(any_comm, rows[:, 1] % size)
    arrived = route.send(rows)
    assert arrived.tolist() == [[sender, i] for sender in range(size) for i in range(rank, 10 * sender + 5, size)]
    assert route.senders.tolist() == arrived[:, 0].tolist()
    np.testing.assert_array_equal(route.reply(-arrived), -rows)


def test_rows_are_fetched_past_a_rank_that_holds_none(any_comm):
    starts = any_comm.starts(0 if any_comm.rank == 1 else 6)
    held = np.arange(starts[any_comm.rank], starts[any_comm.rank + 1]) ** 2
    wanted = np.random.default_rng(any_comm.rank).integers(starts[-1], size=30)
    np.testing.assert_array_equal(fetch_rows(any_comm, held, wanted), wanted**2)


def test_equal_keys_get_equal_numbers_on_all_ranks(any_comm):
    keys = np.random.default_rng(0).integers(6, size=(any_comm.size, 20, 2))
    distinct, expected = np.unique(keys.reshape(-1, 2), axis=0, return_inverse=True)
    numbers, count = number_globally(any_comm, keys[any_comm.rank], 6)
    assert count == len(distinct)
    np.testing.assert_array_equal(numbers, expected.reshape(-1, 20)[any_comm.rank])


@pytest.mark.parametrize("side", [1, 7])
def test_the_halo_brings_the_values_of_all_cells_that_touch_ours(any_comm, side):
    mesh = distribute(any_comm, make_box(any_comm, [np.arange(side + 1.0)] * 2, "box"))
    owned = mesh.cells.number[: mesh.owned]
    places = np.stack(np.divmod(np.arange(side**2), side), axis=1)
    touching = np.flatnonzero((np.abs(places[:, None] - places[owned]).max(axis=2) <= 1).any(axis=1))
    extended = mesh.halo.extend(places[owned])
    assert sorted(mesh.cells.number) == touching.tolist()
    np.testing.assert_array_equal(extended, places[mesh.cells.number])
