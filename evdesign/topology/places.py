"""Where nodes are, on the plane or on the globe, and the graphs that join them."""

from dataclasses import dataclass

import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.topology.neighbours import nearest_neighbours, within_radius

COORDINATES = ("xy", "latlon", "lonlat")
EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True)
class Places:
    """Points with 2 or 3 coordinates. On the globe, the columns are latitude and longitude."""

    points: Array
    on_globe: bool = False
    labels: list[str] | None = None

    def planar(self) -> Array:
        """The points, or their azimuthal equidistant map in km east and north of their centre."""
        if not self.on_globe:
            return self.points.astype(float)
        vectors = _unit_vectors(self.points)
        x, y, z = vectors.mean(axis=0)
        latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        axes = [(0, longitude + 90), (latitude + 90, longitude), (latitude, longitude)]
        east, north, up = _unit_vectors(np.array(axes)) @ vectors.T
        angle, bearing = np.arctan2(np.hypot(east, north), up), np.arctan2(north, east)
        directions = np.column_stack([np.cos(bearing), np.sin(bearing)])
        return EARTH_RADIUS_KM * angle[:, None] * directions

    def nearest(self, count: int) -> Sparse:
        """Join each place to its `count` nearest."""
        return nearest_neighbours(self._in_space(), count)

    def within(self, radius: float) -> Sparse:
        """Join the places at most `radius` apart, in km on the globe."""
        if self.on_globe and 0 < radius < np.inf:
            radius = 2 * np.sin(min(radius / EARTH_RADIUS_KM, np.pi) / 2)
        return within_radius(self._in_space(), radius)

    def note(self) -> str:
        """What kind of positions these are."""
        if self.on_globe:
            return "positions are latitude and longitude; distances are in km"
        return f"positions are planar, with {self.points.shape[1]} coordinates"

    def _in_space(self) -> Array:
        # Chords through the globe are in the same order as great-circle distances.
        return _unit_vectors(self.points) if self.on_globe else self.points


def as_places(points: Array, coordinates: str | None, labels: list[str] | None = None) -> Places:
    """Check points whose columns are one of COORDINATES."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise ValueError(f"positions need 2 or 3 coordinates a node, not the shape {points.shape}")
    if np.iscomplexobj(points):
        raise ValueError("positions must be real numbers")
    if coordinates not in ("latlon", "lonlat"):
        return Places(points, False, labels)
    points = points[:, [0, 1] if coordinates == "latlon" else [1, 0]]
    if (outside := (np.abs(points) > (90, 360)).any(axis=1)).any():
        latitude, longitude = points[outside.argmax()]
        raise ValueError(
            f"latitude {latitude:g}, longitude {longitude:g} is not on the globe; "
            "are the columns swapped, or not in degrees?"
        )
    return Places(points, True, labels)


def _unit_vectors(degrees: Array) -> Array:
    latitude, longitude = np.radians(degrees.astype(float)).T
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )
