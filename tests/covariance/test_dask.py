import os
import subprocess
import sys
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from distributed import Client, Future, LocalCluster
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

from detkit_cy import Design, logdet, loggdet
from detkit_cy.covariance import as_covariance, restrict
from detkit_cy.covariance._dask import _tiles
from detkit_cy.gp import RestrictedNormal

from support.structures import normal, reference, tiled

N = 60


@pytest.fixture
def dense(rng):
    return tiled(rng, N, float, 1.0)[1]


def brownian(n, tile):
    """min(i, j), made by the workers. Its determinant is 1, and A⁻¹1 is the first unit vector."""
    times = da.arange(1.0, n + 1, chunks=tile)
    return da.minimum(times[:, None], times)


@pytest.mark.parametrize(
    "chunks",
    [-1, 20, 2, (7, 11), (9, -1), (-1, 9), ((1, 40, 19),) * 2, ((30, 0, 30),) * 2],
    ids=str,
)
def test_any_chunking(rng, dense, chunks):
    X = normal(rng, (N, 3))
    with dask.config.set({"array.chunk-size": 8 * 25**2}):
        result = loggdet(da.from_array(dense, chunks=chunks), X)
    assert result == pytest.approx(reference(dense, X), abs=1e-10)


def test_zarr_and_memory_mapped_sources(dense, tmp_path):
    stored = zarr.open_array(
        tmp_path / "A.zarr", mode="w", shape=(N, N), chunks=(25, 25), dtype="f8"
    )
    stored[:] = dense
    np.save(tmp_path / "A.npy", dense.astype(">f8"))
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    for A in (da.from_zarr(tmp_path / "A.zarr"), da.from_array(mapped, chunks=25)):
        assert logdet(A) == pytest.approx(logdet(dense), abs=1e-10)


def test_a_bare_zarr_array_is_not_loaded_unasked(dense):
    stored = zarr.array(dense, chunks=(25, 25))
    for call in (logdet, lambda A: RestrictedNormal(A, None)):
        with pytest.raises(TypeError, match=r"dask\.array\.asarray"):
            call(stored)
    assert logdet(da.asarray(stored)) == pytest.approx(logdet(dense), abs=1e-10)


@pytest.mark.parametrize("sym_pos", [None, False])
def test_symmetry_is_checked_unless_it_is_claimed(dense, sym_pos):
    dense[3, 50] = 9
    with pytest.raises(ValueError, match="not symmetric"):
        logdet(da.from_array(dense, chunks=20), sym_pos, check=False)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda block: block + 0j, ValueError, "float64, but computes.*complex128"),
        (lambda block: block[:1], ValueError, r"\(20, 20\).*but computes.*\(1, 20\)"),
        (lambda block: np.ma.masked_less(block, 0), ValueError, "A's chunk.*masked"),
        (scipy.sparse.csr_array, TypeError, "A's chunk.*toarray"),
    ],
)
def test_chunks_that_are_not_as_declared(dense, check, change, error, message):
    A = da.from_array(dense, chunks=20).map_blocks(change, meta=np.empty((0, 0)))
    with pytest.raises(error, match=message):
        logdet(A, sym_pos=True, check=check)


def test_integers():
    A = da.from_array(np.array([[2, 1], [1, 2]], np.uint8), chunks=1)
    assert logdet(A) == pytest.approx((np.log(3), 1))
    assert logdet(da.eye(3, chunks=2, dtype=bool)) == (0, 1)


@pytest.mark.parametrize(("check", "chunks_read"), [(True, 9), (False, 6)])
def test_reads_and_factors_once(rng, dense, monkeypatch, check, chunks_read):
    reads, factored, cholesky = [], [], _tiles.dense.cholesky

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    monkeypatch.setattr(_tiles.dense, "cholesky", lambda A: factored.append(1) or cholesky(A))
    A = da.from_array(dense, chunks=20).map_blocks(read, meta=np.empty((0, 0)))
    if check:
        restriction, y = restrict(A, Design(np.ones(N))), normal(rng, (N, 1))
        restriction.solve(y), restriction.precision_diagonal(), restriction.draw(rng, 1)
    else:
        loggdet(A, np.ones(N), sym_pos=True, check=False)
    assert list(Counter(reads).values()) == [1] * chunks_read
    assert len(factored) == 3


@pytest.mark.parametrize(
    ("index", "value", "error", "message"),
    [
        ((50, 3), np.nan, ValueError, r"A\[50, 3\] is nan"),
        ((3, 50), np.inf, ValueError, r"A\[3, 50\] is inf"),
        ((41, 41), np.inf, ValueError, r"A\[41, 41\] is inf"),
        ((50, 3), 9, ValueError, r"not symmetric: A\[50, 3\] = 9.0 but A\[3, 50\]"),
        ((22, 21), 9, ValueError, r"not symmetric.*A\[22, 21\] = 9.0"),
        ((45, 45), -1, LinAlgError, r"order 46 .*compute\(\)"),
    ],
)
def test_faults_are_named_with_their_place(dense, index, value, error, message):
    dense[index] = value
    with pytest.raises(error, match=message):
        logdet(da.from_array(dense, chunks=20))


def test_singular_to_working_precision():
    with pytest.warns(LinAlgWarning, match="singular to working precision"):
        logdet(da.ones((9, 9), chunks=4) + 1e-14 * da.eye(9, chunks=4))


def test_a_graded_diagonal(rng, dense):
    grade, X = 2.0 ** rng.integers(-200, 200, (N, 1)), normal(rng, (N, 3))
    expected = reference(dense, X)[0] + 2 * np.log(grade).sum()
    result = loggdet(da.from_array(grade * dense * grade.T, chunks=25), grade * X)
    assert result.value == pytest.approx(expected, abs=1e-9)


def test_refusals():
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        logdet(da.eye(4)[da.ones(4) > 0])
    with pytest.raises(ValueError, match="square"):
        logdet(da.ones((2, 3, 3)))
    with pytest.raises(MemoryError, match="Client"):
        logdet(da.ones((3_000_000, 3_000_000), chunks=-1))


@pytest.fixture(scope="module")
def workers():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:  # fmt: skip
        yield cluster


@pytest.fixture
def client(workers):
    with Client(workers) as client:
        yield client


def test_cluster_serves_every_verb(client, rng, dense, capsys):
    A, X, y = da.from_array(dense, chunks=(25, 13)), normal(rng, (N, 2)), normal(rng, (N, 1))
    assert loggdet(A, X, progress=True) == pytest.approx(reference(dense, X), abs=1e-10)
    assert "100%" in capsys.readouterr().err
    ours, theirs = restrict(A.rechunk(25), Design(X)), restrict(dense, Design(X))
    assert_allclose(ours.solve(y), theirs.solve(y), atol=1e-12)
    assert_allclose(ours.precision_diagonal(), theirs.precision_diagonal(), atol=1e-12)
    with pytest.raises(LinAlgError, match="order 1 "):
        logdet(-A.rechunk(25))


def test_threads_may_send_large_right_hand_sides_and_leave_dasks_settings_alone(client, dense):
    setting = "distributed.admin.large-graph-warning-threshold"
    A, B = as_covariance(da.from_array(dense, chunks=30)), np.eye(N)
    with dask.config.set({setting: "10kB"}), ThreadPoolExecutor(4) as pool:
        for product in pool.map(lambda _: A @ B, range(8)):
            assert_allclose(product, dense)
        assert dask.config.get(setting) == "10kB"


def test_cluster_reads_files_on_its_workers(client, dense, tmp_path):
    def read(path, block_info=None):
        rows, columns = (slice(*ends) for ends in block_info[None]["array-location"])
        return np.array(np.load(path, mmap_mode="r")[rows, columns])

    np.save(tmp_path / "A.npy", dense)
    da.from_array(dense, chunks=(7, N)).to_zarr(tmp_path / "A.zarr")
    chunks = da.core.normalize_chunks(25, (N, N))
    mapped = da.map_blocks(read, str(tmp_path / "A.npy"), chunks=chunks, meta=np.empty((0, 0)))
    y = np.sin(np.arange(N))
    expected = RestrictedNormal(dense, np.ones(N)).log_likelihood(y)
    for A in (mapped, da.from_zarr(tmp_path / "A.zarr")):
        assert RestrictedNormal(A, np.ones(N)).log_likelihood(y) == pytest.approx(expected, 1e-12)


def test_cluster_keeps_the_factor_off_the_client(client):
    n = 3000
    tracemalloc.start()
    result = loggdet(brownian(n, 1000), np.ones(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result == pytest.approx((0, 1), abs=1e-9)
    assert peak < 8 * 1000**2


def test_cluster_survives_the_loss_of_a_worker(client):
    restriction = restrict(brownian(400, 50), Design(np.empty((400, 0))))
    holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
    client.restart_workers([holder])
    assert_allclose(restriction.solve(np.ones((400, 1))), np.eye(400, 1), atol=1e-10)


def test_a_distribution_outlives_its_client(workers, dense):
    X, y = np.ones(N), np.sin(np.arange(N))
    expected = pytest.approx(RestrictedNormal(dense, X).log_likelihood(y), 1e-12)
    with Client(workers):
        first, second = (RestrictedNormal(da.from_array(dense, chunks=30), X) for _ in range(2))
    assert first.log_likelihood(y) == expected
    with Client(workers) as client:
        assert first.log_likelihood(y) == expected
        assert second.log_likelihood(y) == expected
        # Of the three tiles and the report of each factor, nothing depends on the last.
        client.cancel([Future(key, client) for key in list(client.futures) if key[1] == 3])
        assert second.log_likelihood(y) == expected


def test_a_source_that_is_lost_or_changed_is_named(workers, dense, tmp_path):
    da.from_array(dense, chunks=30).to_zarr(path := tmp_path / "A.zarr")
    with Client(workers):
        stored = RestrictedNormal(da.from_zarr(path), None)
        persisted = RestrictedNormal(da.from_zarr(path).persist(), None)
    with pytest.raises(RuntimeError, match="cov was persisted by a Dask Client"):
        persisted.log_likelihood(np.ones(N))
    zarr.open_array(path)[:] = 2 * dense
    with pytest.raises(RuntimeError, match="the same determinant"):
        stored.log_likelihood(np.ones(N))


def test_query_planning():
    """Dask reads this setting once, so it takes a new interpreter."""
    pytest.importorskip("dask", "2025.1", reason="query planning was a package of its own")
    code = """
import dask.array as da, numpy as np
from numpy.testing import assert_allclose
from detkit_cy import logdet
from detkit_cy.covariance import as_covariance
from detkit_cy.gp import RestrictedNormal

dense, y, rows = np.minimum.outer(*[np.arange(1.0, 9)] * 2), np.sin(np.arange(8)), np.array([5, 1])
expected = RestrictedNormal(2 * dense, np.ones(8))
for chunks in (4, (3, 5)):
    A = 2 * da.from_array(dense, chunks=chunks)
    assert_allclose(logdet(A), (8 * np.log(2), 1))
    assert_allclose(RestrictedNormal(A, np.ones(8)).log_likelihood(y), expected.log_likelihood(y))
    assert_allclose(as_covariance(A) @ y, 2 * dense @ y)
try:
    assert_allclose(logdet(as_covariance(A).take(rows)), (np.log(32), 1))
except TypeError as error:
    assert "array.query-planning" in str(error)
"""
    settings = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-P", "-c", code], env=settings, check=True)
