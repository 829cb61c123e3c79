"""Synthetic data sets, saved once so that generating them counts towards no peak memory."""

import pickle
from pathlib import Path

import numpy as np

from mirrorstep._utils.synthetic import (
    PAPER_FEATURES,
    PAPER_ROWS,
    make_counts,
    make_documents,
    make_fields,
)

from . import public


def dense(n_classes=2):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50_000, 200)) / np.sqrt(200)
    scores = X @ rng.standard_normal((200, n_classes))
    return X, (scores + 0.3 * rng.standard_normal(scores.shape)).argmax(axis=1)


def raw():
    """Correlated columns with offsets, and with scales from 1 to a million."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100_000, 30)) + 3 * rng.standard_normal((100_000, 1))
    y = X @ rng.standard_normal(30) + 3 * rng.standard_normal(len(X)) > 0
    return (X + 10) * np.logspace(0, 6, 30), y


def embeddings(order="C"):
    """Unit rows in float32, with a common direction and a decaying spectrum."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((512, 512)))[0].astype(np.float32)
    X = rng.standard_normal((60_000, 512), np.float32) / np.arange(1, 513, dtype=np.float32) ** 0.7
    y = X @ rng.standard_normal(512) + 0.3 * rng.standard_normal(len(X)) > 0
    X = X @ basis + 2 * basis[-1]
    return np.asarray(X / np.linalg.norm(X, axis=1, keepdims=True), order=order), y


MAKERS = {
    "text": lambda: make_documents(PAPER_ROWS, PAPER_FEATURES),
    "short rows": lambda: make_documents(500_000, 1_000_000, mean_words=10),
    "a million columns": lambda: make_documents(100_000, 1_000_000),
    "long rows": lambda: make_documents(5_000, 200_000, mean_words=5_000),
    "ten classes": lambda: make_documents(20_000, 100_000, n_classes=10),
    "100 classes": lambda: make_documents(20_000, 50_000, n_classes=100),
    "dense": dense,
    "dense, ten classes": lambda: dense(10),
    "raw": raw,
    "counts": lambda: make_counts(50_000, 100_000),
    "fields": lambda: make_fields(500_000, 1 << 20),
    "embeddings": embeddings,
    "embeddings by column": lambda: embeddings("F"),
}


def find(source):
    """Return the synthetic data of that name, or else the contents of that file."""
    if source in MAKERS:
        return MAKERS[source]()
    path = Path(source)
    return public.load(path.parent, path.name.removesuffix(".npz"))


def save(*names):
    for name in names:
        with Path(f"{name}.pickle").open("wb") as file:
            pickle.dump(MAKERS[name](), file, protocol=5)


def load(name):
    with Path(f"{name}.pickle").open("rb") as file:
        return pickle.load(file)
