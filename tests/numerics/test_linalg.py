"""The hand-written numerics for small matrices, against LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dafilter._numerics import register_blocks, tridiagonal
from dafilter._numerics.linalg import eigen
from dafilter._numerics.mixing import mixed
from dafilter._numerics.register_blocks import padded


def awkward_matrices(n, rng):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    spectra = [
        rng.normal(size=n),
        np.ones(n),
        rng.integers(0, 2, n),
        np.geomspace(1, 1e-30, n),
        1 + 1e-15 * np.arange(n),
    ]
    for values in spectra:
        yield np.diag(values).astype(float)
        yield rotation * values @ rotation.T
    beside = np.eye(n, k=1) + np.eye(n, k=-1)
    yield from (np.zeros((n, n)), np.ones((n, n)), beside)
    yield np.diag(abs(np.arange(n) - n // 2)) + beside  # Wilkinson's close pairs
    grades = np.geomspace(1e-60, 1, n)
    yield np.outer(grades, grades) * (1 + np.eye(n))


@pytest.mark.parametrize("n", [1, 2, 3, 8, 21, 64, 65])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_eigenvalues_and_vectors(n, scale):
    for matrix in awkward_matrices(n, np.random.default_rng(n)):
        rows, rounding = scale * matrix, 1e-13 * max(n, abs(matrix).max())
        values = eigen(rows) / scale
        assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
        assert_allclose(rows @ rows.T, np.eye(n), atol=1e-13)
        assert_allclose(rows.T * values @ rows, matrix, rtol=0, atol=rounding)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_has_no_eigenvalues(n, bad):
    matrix = np.ones((n, n))
    matrix[0, -1] = matrix[-1, 0] = bad
    assert not np.isfinite(eigen(matrix)).all()


@pytest.mark.parametrize("n", [1, 4, 7, 8, 9, 30])
def test_the_padded_solve_whatever_lies_in_the_padding(n):
    rng = np.random.default_rng(n)
    root, rhs, solution = rng.normal(size=(n, n + 3)), rng.normal(size=n), np.empty(n)
    system, work = register_blocks.padded(n, n + 1) + np.nan, register_blocks.padded(n, n + 1)
    system[:n, :n], system[:n, n] = root @ root.T, rhs
    assert not register_blocks.solve_in_place(-system, work, solution, n)
    assert register_blocks.solve_in_place(system, work, solution, n)
    assert_allclose(solution, np.linalg.solve(root @ root.T, rhs), rtol=1e-10)


@pytest.mark.parametrize(
    ("n", "count", "scale"), [(7, 30, 1), (20, 3, 30), (33, 50, 20), (8, 9, 1e-3)]
)
def test_functions_of_a_tridiagonal_form_equal_those_of_the_spectrum(n, count, scale):
    rng, f = np.random.default_rng(n), 1.3
    rows, gram, reflectors, reduced = (padded(m, n) for m in (count, n, n + 1, n + 3))
    s = rows[:count, :n] = scale * rng.normal(size=(count, n))
    b = reflectors[0, :n] = s.T @ rng.normal(size=count)
    size = tridiagonal.tridiagonalise(rows, count, n, gram, reflectors, reduced)
    values, vectors = np.linalg.eigh(s.T @ s)
    kept = 1 / (1 + f * values)
    expected = (1 - kept).sum(), (kept - kept**2).sum(), ((b @ vectors * kept) ** 2).sum()
    assert_allclose(tridiagonal.traces(reduced, size, f), expected, rtol=1e-7, atol=1e-9)


def test_each_row_of_poles_gives_the_inverse_root_over_its_range():
    table = tridiagonal.pole_table()
    for count in range(6, 37):
        x = np.exp(np.linspace(0, count / 1.8 - 3, 200))
        found = (table[2 * count + 1] / (table[2 * count] + x[:, None])).sum(axis=1)
        assert_allclose(found, x**-0.5, rtol=1e-13 if count < 25 else 1e-11)


def test_mixing_a_column_does_not_depend_on_the_others():
    rng = np.random.default_rng(0)
    members, weights = rng.normal(size=(11, 300)), rng.dirichlet(np.ones(11), 11)
    members[:, 5] = 0.1
    found = mixed(members, weights)
    assert_allclose(found, weights @ members, atol=1e-14)
    assert (found[:, 5] == 0.1).all()
    assert (mixed(members[:, 131:134].copy(), weights) == found[:, 131:134]).all()
