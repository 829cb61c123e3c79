"""Synthetic data, for the demo and the benchmarks."""

import numpy as np
import scipy.sparse as sp

from .types import Floats, Integers

# The size of the RCV1 subset in Majlesinasab, Yousefian and Pourhabib.
PAPER_ROWS, PAPER_FEATURES = 199_328, 138_921


def make_documents(
    n_rows: int, n_features: int, n_classes: int = 2, mean_words: int = 90, seed: int = 0
) -> tuple[sp.csr_matrix, Integers]:
    """Return unit-length rows of rarity-weighted words that follow Zipf's law, and their labels.

    A document's label is the class with the highest score under a hidden linear model plus noise.
    """
    rng = np.random.default_rng(seed)
    lengths = 1 + rng.negative_binomial(3, 3 / (3 + mean_words), n_rows)
    starts = np.append(0, lengths.cumsum())
    # log(rank + 10) is uniform, so a word's frequency is proportional to 1 / (rank + 10).
    ranks = rng.random(starts[-1], np.float32)
    ranks *= np.log1p(n_features / 10)
    ranks = np.minimum(10 * np.expm1(ranks), n_features - 1).astype(np.int32)
    column_of_rank = rng.permutation(n_features).astype(np.int32)
    rarity = np.empty(n_features)
    rarity[column_of_rank] = np.log(np.arange(n_features) + 10.0)

    columns = column_of_rank[ranks]
    X = sp.csr_matrix((rarity[columns], columns, starts), shape=(n_rows, n_features))
    X.sum_duplicates()
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))

    # Common words carry most of the meaning.
    return X, _labels(rng, X, np.exp(-rarity / 2), n_classes, noise=0.1)


def make_counts(
    n_rows: int, n_features: int, n_classes: int = 2, mean_words: int = 200, seed: int = 0
) -> tuple[sp.csr_matrix, Integers]:
    """Return raw counts of words that follow Zipf's law, in documents of unlike lengths."""
    rng = np.random.default_rng(seed)
    lengths = 1 + rng.negative_binomial(2, 2 / (2 + mean_words), n_rows)
    starts = np.append(0, lengths.cumsum())
    words = _zipf(rng, n_features, starts[-1])
    X = sp.csr_matrix((np.ones(len(words)), words, starts), shape=(n_rows, n_features))
    X.sum_duplicates()
    # The commonest words mean little, and so do the rarest.
    ranks = np.arange(n_features) + 1.0
    return X, _labels(rng, X, np.sqrt(ranks) / (ranks + 100), n_classes, noise=0.3)


def make_fields(
    n_rows: int, n_features: int, n_fields: int = 24, seed: int = 0
) -> tuple[sp.csr_matrix, Integers]:
    """Return one-hot fields, of two to very many levels that follow Zipf's law, and two classes."""
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(1, n_features, n_fields)
    sizes = 2 + (sizes / sizes.sum() * (n_features - 2 * n_fields)).astype(int)
    levels = np.column_stack([_zipf(rng, size, n_rows) for size in sizes])
    columns, starts = (levels + sizes.cumsum() - sizes).ravel(), n_fields * np.arange(n_rows + 1)
    X = sp.csr_matrix((np.ones(len(columns)), columns, starts), shape=(n_rows, n_features))
    return X, _labels(rng, X, np.ones(n_features), 2, noise=1)


def _zipf(rng: np.random.Generator, n_values: int, size: int) -> Integers:
    ranks = np.expm1(rng.random(size) * np.log1p(n_values))
    return np.asarray(np.minimum(ranks, n_values - 1), np.intp)


def _labels(
    rng: np.random.Generator, X: sp.csr_matrix, scales: Floats, n_classes: int, noise: float
) -> Integers:
    """The class with the highest score under a hidden linear model, plus noise."""
    scores = X @ (rng.laplace(size=(X.shape[1], n_classes)) * scales[:, None])
    scores -= scores.mean(axis=0)
    scores += noise * scores.std() * rng.standard_normal(scores.shape)
    labels: Integers = scores.argmax(axis=1).astype(np.int64)
    return labels
