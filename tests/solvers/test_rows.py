"""The view of X and its vector primitives, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from samples import STORAGES, make_problem, store

from mirrorstep._kernels.linear.certificate import (
    accurate_dot,
    accurate_matvec,
    accurate_rmatvec,
    matvec_and_rmatvec,
)
from mirrorstep._objective.design import as_rows
from mirrorstep._objective.products import both_products, matvecs, rmatvecs
from mirrorstep._utils.simd import instruction_set


@pytest.mark.parametrize("storage", STORAGES)
def test_primitives_at_every_row_length(storage, simd):
    rng = np.random.default_rng(0)
    for width in [*range(1, 20), 700]:
        X = np.tril(rng.standard_normal((width + 1, width)).astype(np.float32), -1).astype(float)
        coef, factors = rng.standard_normal((2, width)), rng.standard_normal(width + 1)
        rows = as_rows(store(X, storage))
        scores, XTu = matvec_and_rmatvec(rows, coef[0], factors)

        assert_allclose(rows.squared_norms, (X**2).sum(axis=1), rtol=1e-13)
        assert (rows.norm_bounds >= np.linalg.norm(X, axis=1) * (1 - 1e-13)).all()
        assert_allclose(matvecs(rows, coef), coef @ X.T, atol=1e-12)
        assert_allclose(scores, X @ coef[0], atol=1e-12)
        rounded = coef[0].astype(np.float32).astype(float)  # these are read as float32
        assert_allclose(matvec_and_rmatvec(rows, rounded, factors)[0], X @ rounded, atol=1e-12)
        accurate, sizes = accurate_rmatvec(rows, factors, np.zeros(width))
        for result in XTu, rows.rmatvec(factors), accurate:
            assert_allclose(result, factors @ X, atol=1e-12)
        assert_allclose(sizes, abs(factors) @ abs(X))
        assert_allclose(
            accurate_matvec(rows, coef[0], 0), [scores, abs(X) @ abs(coef[0])], atol=1e-12
        )


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_a_repeated_column_is_found_at_every_place(index_type, simd):
    for length in range(2, 27):
        for place in range(1, length):
            X = sp.csr_matrix(np.arange(1.0, length + 1)[None])
            X.indices = X.indices.astype(index_type)
            X.indices[place] -= 1
            rows = as_rows(X)
            assert rows.n_unordered == length
            assert rows.squared_norms[0] == (X.data**2).sum() + 2 * place * (place + 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(16, 17), (2061, 19), (531, 602)])
def test_dense_blocks_of_every_remainder(shape, order, dtype, simd):
    rng = np.random.default_rng(0)
    whole = rng.standard_normal((shape[0] + 3, shape[1] + 2)).round(1).astype(dtype, order=order)
    stored = whole[2:-1, 1:-1]  # so that its lines are not end to end
    X, rows = stored.astype(float), as_rows(stored)
    coefs, factors = rng.standard_normal((5, shape[1])), rng.standard_normal((5, shape[0]))
    weights, few = rng.random(shape[0]), factors[0] * (np.arange(shape[0]) % 40 == 3)
    assert rows.column_major == (order == "F")
    assert_allclose(rows.squared_norms, (X**2).sum(axis=1), rtol=1e-13)
    assert_allclose(matvecs(rows, coefs, by_row=True), coefs @ X.T, atol=1e-11)
    assert_allclose(rmatvecs(rows, weights, list(factors)), weights * factors @ X, atol=1e-11)
    for each in factors[0], few:
        assert_allclose(rows.rmatvec(each, 1, -2), each[1:-2] @ X[1:-2], atol=1e-11)
    scores, total = both_products(rows, coefs[0], factors[0], 1)
    assert_allclose(scores, X @ coefs[0], atol=1e-11)
    assert_allclose(total, factors[0] @ X, atol=1e-11)
    assert (rows.matvec(coefs[0], 3, -2) == scores[3:-2]).all()  # wherever a row is in its block


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN at row 2050, column 4"), (-np.inf, "infinity at row 2050"), (1e200, "row 2050")],
)
def test_the_first_fault_in_column_major_rows_is_named(value, message):
    X = np.ones((2100, 6), order="F")
    X[2050, 4] = X[2070, 1] = value
    with pytest.raises(ValueError, match=message):
        as_rows(X)


def test_the_switch_selects_different_code(simd):
    """Only a fused multiply-add keeps the last bits of (1 + 2^-30)^2 before subtracting 1."""
    X = np.zeros((1, 16))
    X[0, 0], X[0, 8] = 1, 1 + 2.0**-30
    coef = X * np.where(np.arange(16) == 0, -1, 1)
    assert instruction_set() == simd
    assert matvecs(as_rows(X), coef)[0, 0] == 2.0**-29 + (2.0**-60 if simd == "avx2" else 0)


def test_an_unknown_switch_is_refused(monkeypatch):
    monkeypatch.setenv("MIRRORSTEP_SIMD", "sse9")
    with pytest.raises(ValueError, match="MIRRORSTEP_SIMD"):
        as_rows(np.ones((2, 2)))


def test_compensated_sums_keep_what_plain_ones_lose():
    terms = np.array([1e20, 1, -1e20])
    assert accurate_dot(terms, np.ones(3)) == 1
    assert accurate_rmatvec(as_rows(terms[:, None]), np.ones(3), np.zeros(1))[0] == 1
    assert accurate_matvec(as_rows(terms[None]), np.ones(3), 0)[0] == 1
    assert accurate_dot(np.tile(terms, 7), np.ones(21)) == 7


def unaligned(X):
    moved = np.zeros(X.nbytes + 1, np.uint8)[1:].view(X.dtype).reshape(X.shape)
    moved[:] = X
    return moved


def strided_csr(X):
    X = sp.csr_array(X)
    X.data, X.indices = X.data.repeat(2)[::2], X.indices.astype(np.uint16)
    return X


@pytest.mark.parametrize(
    "convert",
    [
        *(sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix, sp.bsr_array, sp.dok_array),
        *(np.ndarray.tolist, unaligned, strided_csr),
        lambda X: X.astype(">f8"),
        lambda X: X.astype(np.int8),
        lambda X: sp.csr_matrix(X.astype(np.int64)),
    ],
)
def test_other_containers_are_converted(convert):
    X = np.round(5 * make_problem()[0])
    assert (matvecs(as_rows(convert(X)), np.eye(X.shape[1])) == X.T).all()
