"""Synthetic documents, for the demo and the benchmarks."""

import numpy as np
import scipy.sparse as sp

from .types import Integers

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
    scores = X @ (rng.laplace(size=(n_features, n_classes)) * np.exp(-rarity / 2)[:, None])
    scores -= scores.mean(axis=0)
    scores += 0.1 * scores.std() * rng.standard_normal(scores.shape)
    return X, scores.argmax(axis=1).astype(np.int64)
