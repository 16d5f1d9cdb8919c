"""Bounds of the smallest singular value from reduced data; see docs/singular-values.md.

U and V are orthonormal bases of test and trial vectors, and ``projected`` holds the ``U* A_q V``.
For each vector v of V, ``right_images`` holds Q rows of length ``right_lengths``: the coordinates
of the ``A_q v`` in one orthonormal basis. ``right_errors`` bounds their round-off. The arrays
``left_*`` do the same for the ``A_q* u``.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from dolfinx_coercivity.reduced.images import side
from dolfinx_coercivity.reduced.jit import run_batch
from dolfinx_coercivity.reduced.model import Model, damaged
from dolfinx_coercivity.reduced.singular_kernels import natural_norm_bounds, two_sided_values


class TwoSidedModel(Model):
    """The projection of Manucci, Mengi and Guglielmi. Its first column is no lower bound."""

    name = "two-sided"
    layout: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "projected": ("scalar", "Q", "left", "right"),
        "right_images": ("scalar", "right packed"),
        "right_lengths": ("index", "right"),
        "right_errors": ("real", "right", "Q"),
        "rounding": ("real", "Q"),
        "relative_rounding": ("real",),
    }

    def __init__(self, **arrays: np.ndarray):
        super().__init__(**arrays)
        a = self._arrays
        self._data = self._side("right"), a["projected"], a["rounding"]
        self._relative = float(a["relative_rounding"])

    def _side(self, name: str) -> tuple[np.ndarray, ...]:
        images, lengths = self._arrays[f"{name}_images"], self._arrays[f"{name}_lengths"]
        if (
            not len(lengths)
            or not 0 <= lengths.min() <= lengths.max() <= len(images)
            or self.axes["Q"] * lengths.sum() != len(images)
        ):
            raise damaged("its index arrays do not fit its data")
        return side(images, lengths, self._arrays[f"{name}_errors"])

    @property
    def dimension(self) -> int:
        return self.axes["right"]

    def bounds(self, thetas: np.ndarray) -> np.ndarray:
        return run_batch(two_sided_values, thetas, 2, *self._data, self._relative)


class NaturalNormModel(TwoSidedModel):
    """Adds a lower bound.

    Snapshot i has ``snapshot_sizes[i]`` vectors on each side, whose coordinates are stacked in
    ``snapshot_left`` and ``snapshot_right``. On their complements, ``A(theta)`` has no singular
    value below ``floor_i min theta.y``, over ``low_i <= y <= high_i`` with
    ``theta_i.y >= level_i``.
    """

    name = "natural-norm"
    layout: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **TwoSidedModel.layout,
        "left_images": ("scalar", "left packed"),
        "left_lengths": ("index", "left"),
        "left_errors": ("real", "left", "Q"),
        "snapshot_thetas": ("real", "snapshots", "Q"),
        "snapshot_lows": ("real", "snapshots", "Q"),
        "snapshot_highs": ("real", "snapshots", "Q"),
        "snapshot_levels": ("real", "snapshots"),
        "snapshot_floors": ("real", "snapshots"),
        "snapshot_sizes": ("index", "snapshots"),
        "snapshot_left": ("scalar", "vectors", "left"),
        "snapshot_right": ("scalar", "vectors", "right"),
        "max_block": ("index",),
        "enough": ("real",),
    }

    def __init__(self, **arrays: np.ndarray):
        super().__init__(**arrays)
        a, axes, sizes = self._arrays, self.axes, self._arrays["snapshot_sizes"]
        if (
            not 0 <= sizes.min(initial=0) <= sizes.max(initial=0) <= 256
            or sizes.sum() != axes["vectors"]
            or not 1 <= a["max_block"] <= 256
        ):
            raise damaged("its index arrays do not fit its data")
        self._lower_data = (
            self._side("left"),
            tuple(a[f"snapshot_{key}"] for key in ("thetas", "lows", "highs", "levels", "floors")),
            a["snapshot_left"],
            a["snapshot_right"],
            np.concatenate([[0], np.cumsum(sizes)]),
            min(int(a["max_block"]), axes["left"], axes["right"]),
            float(a["enough"]),
        )

    def bounds(self, thetas: np.ndarray) -> np.ndarray:
        data = *self._data, self._relative, *self._lower_data
        return run_batch(natural_norm_bounds, thetas, 2, *data, grain=2)

    def upper(self, thetas: np.ndarray) -> np.ndarray:
        return super().bounds(thetas)[:, 1]
