"""A smooth stand-in for the worst ratio of a corridor: the exponential method of multipliers.

Block b has the errors E_b and a positive definite weight Z_b. With G_b = E_bᴴE_b, the stand-in is

    log Σ_bands tr exp(log Z_b + p·G_b)  +  Σ_gaps tr exp(log Z_b + p·(G_b − I)),

over p, where the bands' G_b are relative to the worst ratio so far. Its gradient is that of least
squares with new weights, the normalised exponentials. Minimising it and taking these weights, in
turn, leads to the exact optimum at a finite p.
"""

from collections.abc import Sequence

import numpy as np

from evdesign._base.types import Array
from evdesign.fitting.corridor import Corridor

_MOST_SHARPNESS = 300.0
# A filter that breaks the cap is of no use, so the gaps are held firmly from the start.
_CAP_SHARPNESS = 50.0
# Each weight stays above a share of the mean, so that a direction can return when its error does.
_FLOOR, _LOWEST_FLOOR = 1e-2, 1e-6
_WIDEST_MARGIN = 0.02


class SoftMax:
    """The weights Z_b, and the stand-in that they define. The bands' traces add up to 1.

    Parameters
    ----------
    sharpness, growth : float
        The first p, and its factor from round to round. That curbs errors of little weight.
    margin_cost : float
        The share of the squared ratio that is given up for a margin inside the cap.
    """

    def __init__(
        self,
        corridor: Corridor,
        sharpness: float = 10.0,
        growth: float = 1.15,
        margin_cost: float = 1e-4,
    ) -> None:
        self._margin_cost = margin_cost
        bands = [band for band in corridor.bands if band.stop > band.start]
        self._blocks, self._bands = [*bands, *corridor.gaps], len(bands)
        self._columns = corridor.inputs.shape[1]
        sizes = [block.stop - block.start for block in self._blocks]
        self._level, self._sharpness, self._growth = 1.0, sharpness, growth
        mean = 1 / sum(sizes[: self._bands])
        self._keep([(np.full(size, mean), np.eye(size)) for size in sizes], _FLOOR)

    @property
    def steps(self) -> int:
        """How many steps of L-BFGS a round needs: the stand-in's condition number is about p."""
        return int(4 * self._sharpness**0.5)

    @property
    def spread(self) -> float:
        """The largest weight over the smallest."""
        pairs = zip(self._roots, self._units, strict=True)
        weights = np.concatenate([np.linalg.norm(root, axis=0) ** 2 / unit for root, unit in pairs])
        return float(weights.max() / weights.min())

    def aim_at(self, ratio: float) -> None:
        """Measure the bands' errors against this ratio."""
        self._level = ratio**2

    def __call__(self, errors: Array) -> tuple[float, Array]:
        """The stand-in, and its derivative by the conjugate of `errors`."""
        cost, weights = self._weights(errors)
        slope = np.empty_like(errors)
        for block, unit, (values, axes) in zip(self._blocks, self._units, weights, strict=True):
            slope[:, block] = errors[:, block] @ ((axes * (values / unit)) @ axes.conj().T)
        return cost, slope

    def reweigh(self, errors: Array, doubt: float = 1.0) -> None:
        """Shift the weights to the largest errors, given the ratio's relative room to fall.

        They go halfway, because `errors` minimise the stand-in only roughly.
        """
        mixed = [
            np.linalg.eigh(((axes * values) @ axes.conj().T + root @ root.conj().T) / 2)
            for (values, axes), root in zip(self._weights(errors)[1], self._roots, strict=True)
        ]
        self._keep(mixed, float(np.clip(0.3 * doubt, _LOWEST_FLOOR, _FLOOR)))
        self._sharpness = min(self._growth * self._sharpness, _MOST_SHARPNESS)

    def coloured(self, matrix: Array) -> Array:
        """Weigh the columns, so that the energy of coloured errors is Σ tr(E_b Z_b E_bᴴ)."""
        result = np.empty_like(matrix)
        for block, unit, root in zip(self._blocks, self._units, self._roots, strict=True):
            result[..., block] = matrix[..., block] @ (root / np.sqrt(unit))
        return result

    def bound(self, least_energy: float) -> float:
        """The ratio that no filter can beat, if none has coloured errors of less energy."""
        return float(np.sqrt(self._level * max(least_energy - self._gap_trace, 0)))

    @property
    def _units(self) -> list[float]:
        return [self._level] * self._bands + [1.0] * (len(self._blocks) - self._bands)

    def _keep(self, weights: Sequence[tuple[Array, Array]], floor: float) -> None:
        floored = [np.maximum(values, floor / self._columns) for values, _ in weights]
        total = sum(values.sum() for values in floored[: self._bands])
        kept = [(values / total, axes) for values, (_, axes) in zip(floored, weights, strict=True)]
        self._logs = [(axes * np.log(values)) @ axes.conj().T for values, axes in kept]
        self._roots = [axes * np.sqrt(values) for values, axes in kept]
        self._gap_trace = sum(values.sum() for values, _ in kept[self._bands :])

    def _weights(self, errors: Array) -> tuple[float, list[tuple[Array, Array]]]:
        """The stand-in, and the eigenvalues and eigenvectors of the new weights."""
        sharp, cap_sharp = self._sharpness, max(self._sharpness, _CAP_SHARPNESS)
        scales = [sharp / self._level] * self._bands + [cap_sharp] * len(self._blocks)
        spectra = [
            np.linalg.eigh(log + scale * (errors[:, block].conj().T @ errors[:, block]))
            for block, log, scale in zip(self._blocks, self._logs, scales, strict=False)
        ]
        top = max(values[-1] for values, _ in spectra[: self._bands])
        bands = [(np.exp(values - top), axes) for values, axes in spectra[: self._bands]]
        total = sum(values.sum() for values, _ in bands)
        cost, gaps = (top + np.log(total)) / sharp, []
        limit = 1 - self._margin_cost / max(self._gap_trace, self._margin_cost / _WIDEST_MARGIN)
        knee = np.log(max(self._gap_trace, 1e-2)) + 1
        for values, axes in spectra[self._bands :]:
            # Far beyond the cap the exponential turns into a parabola, which cannot overflow.
            raw = values - cap_sharp * limit
            over, grown = np.maximum(raw - knee, 0), np.exp(np.minimum(raw, knee))
            cost += np.sum(grown * (1 + over + over**2 / 2)) / cap_sharp
            gaps.append((grown * (1 + over), axes))
        return cost, [(values / total, axes) for values, axes in bands] + gaps
