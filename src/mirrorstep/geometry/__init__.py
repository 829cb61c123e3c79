"""Geometries: feasible sets, each with the mirror map that measures distance on it."""

from ._base import Constants, Geometry
from ._coupled import Ball, CappedSimplex, Entropy, Simplex
from ._product import Product
from ._separable import Box, Diagonal, Euclidean
from ._spectral import VonNeumann

__all__ = [
    "Ball",
    "Box",
    "CappedSimplex",
    "Constants",
    "Diagonal",
    "Entropy",
    "Euclidean",
    "Geometry",
    "Product",
    "Simplex",
    "VonNeumann",
]
