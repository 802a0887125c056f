"""The benchmarks' peers and references are right. Nothing here is timed."""

import gzip
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import mmwrite

from benchmarks import covariances, matrix_files, peers, sparse_hessians, sparse_peers
from benchmarks.idx import load_images
from benchmarks.measure import Reference, Timing, time_iterative
from benchmarks.report import Row, speedup
from benchmarks.workloads import Workload
from sketchprecond import preconditioner
from tests.helpers import decaying_problem, true_error


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("nu", "targets"), [(0.1, ()), (0.1, (2,)), (np.array([1, 0.1]), ())]
)
def test_every_peer_reaches_the_reference(wide, nu, targets):
    A, b = decaying_problem(wide=wide, targets=targets)
    workload = Workload(A, b, nu)
    reference = Reference(workload)
    assert true_error(A, b, 0.1, reference.x[0.1]) < 1e-13
    assert reference.error(reference.x[0.1] + 1, 0.1) == pytest.approx(
        true_error(A, b, 0.1, reference.x[0.1] + 1)
    )
    assert reference.error(peers.cholesky(A, b, nu), nu) < 1e-10
    for setup in peers.ITERATIVE.values():
        assert time_iterative(setup, workload, reference, limit=60)[0].error <= 1e-8


def test_an_inaccurate_answer_gets_no_speedup():
    with pytest.raises(SystemExit, match="true error"):
        speedup("row", {"ours": Timing(1, 1e-7), "peer": Timing(9)}, 2)


def test_idx_files_plain_or_compressed(tmp_path):
    header = b"\0\0\x08\x03" + np.array([2, 1, 2], ">u4").tobytes()
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(
        gzip.compress(header + bytes([0, 255, 51, 0]))
    )
    (tmp_path / "train-labels.idx1-ubyte").write_bytes(
        b"\0\0\x08\x01\0\0\0\x02\x07\x03"
    )
    images, labels = load_images(tmp_path)
    assert images.tolist() == [[0, 1], [0.2, 0]]
    assert labels.tolist() == [7, 3]


def test_every_benchmark_can_be_imported_and_named():
    from benchmarks.__main__ import BENCHMARKS

    assert all(map(callable, BENCHMARKS.values()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["matern", "kernel_ridge", "kernel_estimator"])
def test_a_covariance_job_passes_its_own_check(name, monkeypatch, tmp_path):
    monkeypatch.setattr(covariances, "POINTS", 200)
    (row,) = covariances.JOBS[name](tmp_path)
    assert row.figure.endswith(("Cholesky", "KernelRidge"))


def chain(diagonal=2.0, d=30):
    bands = sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(d, d))
    return sparse_peers.canonical(bands)


def test_every_mesh_is_definite_and_its_rigid_motions_cost_nothing():
    pytest.importorskip("skfem")
    from benchmarks.meshes import MESHES, mesh

    for name in MESHES:
        H, motions = mesh(name, 4)
        assert np.linalg.eigvalsh(H.toarray())[0] > 0
        if motions is not None:  # only the nodes next to the clamp feel a force
            forces = abs(H @ motions).max(axis=1) / abs(H).max()
            assert 0.5 < np.mean(forces < 1e-12) < 1


def test_matrix_files_of_every_format_give_the_whole_matrix(tmp_path):
    H = chain()
    mmwrite(tmp_path / "plain.mtx", H, symmetry="symmetric")
    packed = gzip.compress((tmp_path / "plain.mtx").read_bytes())
    (tmp_path / "packed.mtx.gz").write_bytes(packed)
    for name, part in ("whole", H), ("lower", sp.tril(H)), ("upper", sp.triu(H)):
        sp.save_npz(tmp_path / name, part)
    (tmp_path / "notes.txt").touch()
    paths = matrix_files.find(tmp_path)
    assert len(paths) == 5
    for path in paths:
        assert (matrix_files.read(path) != H).nnz == 0


@pytest.mark.parametrize(
    ("H", "reason"),
    [
        (chain()[:5], "not square"),
        (sp.tril(chain()), "not symmetric"),
        (chain() * (1 + 0j), "complex"),
        (-chain(), "not definite"),
        (chain(1.9), "not definite"),
        (chain() - sp.diags_array(chain().sum(axis=1)), "not definite"),
    ],
)
def test_an_unsuitable_file_is_skipped_with_its_reason(H, reason, tmp_path):
    mmwrite(tmp_path / "H.mtx", H)
    line = sparse_hessians.race_file(tmp_path / "H.mtx").line()
    assert line.startswith(f"| H.mtx | skipped |  | {reason}")


def test_a_wrong_solution_gets_no_time():
    H, x = chain(), np.sin(np.arange(30))
    assert sparse_peers.checked(H, H @ x, x, 1.0).seconds == 1
    for wrong in x * (1 + 1e-7), x * np.nan:
        assert sparse_peers.checked(H, H @ x, wrong, 1.0).seconds == np.inf


def test_the_summary_leaves_out_skipped_rows():
    rows = [Row(name, "", value, None) for name, value in (("a", 8), ("b", 0.5))]
    rows.append(Row("c", "skipped", None, None))
    *_, mean, worst = sparse_hessians.with_summary("all", rows, 1, 1)
    assert mean.value == pytest.approx(2)
    assert (worst.value, worst.note, worst.holds) == (0.5, "b", False)


@pytest.mark.slow
def test_a_race_names_its_missing_peers(monkeypatch):
    monkeypatch.setattr(sparse_hessians, "REPEATS", 1)
    H, diagonal = chain(), sparse_peers.PEERS["the diagonal"]
    rivals = {"the diagonal": diagonal, "other": diagonal._replace(module="absent")}
    build = partial(preconditioner, H, method="diagonal")
    row = sparse_hessians.against_peers("chain", H, build, None, peers=rivals)
    assert row.figure == "times faster than the diagonal"
    assert "missing: absent" in row.note
