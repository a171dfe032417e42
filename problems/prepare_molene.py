"""Make the tables of problems/molene.toml from the published Molene data.

    python problems/prepare_molene.py RADOMEH.tar.gz weather_stations.csv FOLDER

The data are Météo-France's, of January 2014, under the Licence Ouverte. Both files are in the
GitHub repository bgirault-usc/Molene-Dataset, which asks users to cite
doi:10.1109/EUSIPCO.2015.7362637.
"""

import argparse
import csv
import io
import math
import re
import tarfile
import zlib
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from evdesign._base.atomic import atomic_write

NEIGHBOURS = 5
ALTITUDE_FACTOR = 5
MOST_STATIONS = 1000
MOST_BYTES = 10**8  # the published archive unpacks to 7.3 MB


class Station(NamedTuple):
    name: str
    latitude: float
    longitude: float
    altitude: float
    lambert: tuple[float, float]


def degrees(angle: str) -> float:
    """Convert an angle such as 3°00'12W."""
    parts = re.fullmatch(r"(\d+)°(\d+)'(\d+)([NSEW])", angle.strip())
    if parts is None:
        raise ValueError(f"cannot understand the angle {angle!r}")
    size = int(parts[1]) + int(parts[2]) / 60 + int(parts[3]) / 3600
    return -size if parts[4] in "SW" else size


def read_stations(path: Path) -> dict[str, Station]:
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} has over {MOST_BYTES} bytes, so it is not the station list")
    stations = {}
    try:
        rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        # The published headers of the two Lambert columns are swapped. Distances do not mind.
        for number, name, latitude, longitude, north, east, altitude in filter(None, rows[1:]):
            lambert = float(east), float(north)
            stations[number] = Station(
                name, degrees(latitude), degrees(longitude), float(altitude), lambert
            )
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path} is not the station list: {error}") from None
    if len(stations) > MOST_STATIONS:
        raise ValueError(f"{path} lists {len(stations)} stations; the limit is {MOST_STATIONS}")
    return stations


def read_temperatures(path: Path) -> dict[str, dict[datetime, float]]:
    """Each station's readings in kelvin, by hour. The archive is never unpacked to disk."""
    readings: dict[str, dict[datetime, float]] = {}
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                if member.offset_data + member.size > MOST_BYTES:
                    raise ValueError(f"it unpacks to over {MOST_BYTES} bytes")
                is_record = member.isfile() and re.search(r"_\d+\.txt$", member.name)
                if not is_record or (stream := archive.extractfile(member)) is None:
                    continue
                for row in csv.DictReader(io.TextIOWrapper(stream, encoding="ascii")):
                    # "mq" is a missing value, and the closing line "EOF" has no columns.
                    if row["t"] not in (None, "mq") and math.isfinite(float(row["t"])):
                        hour = datetime.strptime(row["date"], "%Y%m%d%H%M%S")
                        readings.setdefault(row["numer_sta"], {})[hour] = float(row["t"])
    except (tarfile.TarError, zlib.error, csv.Error, EOFError, KeyError, ValueError) as error:
        raise ValueError(f"{path} is not the RADOMEH archive: {error}") from None
    return readings


def edge_weights(stations: Sequence[Station]) -> np.ndarray:
    """The graph of Perraudin and Vandergheynst: Gaussian weights on the nearest neighbours."""
    points = np.array([(*each.lambert, ALTITUDE_FACTOR * each.altitude) for each in stations])
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, np.inf)
    width = 0.001 * math.sqrt(3) * points.var(ddof=1)  # all coordinates pooled, as they do
    is_near = squared.argsort(axis=1).argsort(axis=1) < NEIGHBOURS
    weights = np.exp(-squared / width) * is_near
    return (weights + weights.T) / 2


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def prepare(archive: Path, station_list: Path, folder: Path) -> None:
    """Write stations.csv, temperature.csv and edges.csv, for stations with a complete record."""
    listed, readings = read_stations(station_list), read_temperatures(archive)
    hours = sorted(set().union(*readings.values()))
    numbers = sorted(n for n in listed.keys() & readings.keys() if len(readings[n]) == len(hours))
    if len(numbers) <= NEIGHBOURS:
        raise ValueError(
            f"{len(numbers)} listed stations have a complete record, and the graph needs "
            f"{NEIGHBOURS + 1}"
        )
    stations = [listed[number] for number in numbers]
    weights = edge_weights(stations)
    edges = np.argwhere(np.triu(weights))
    folder.mkdir(parents=True, exist_ok=True)
    write_table(
        folder / "stations.csv",
        ["station", "name", "latitude", "longitude", "altitude_m"],
        (
            [number, at.name, round(at.latitude, 6), round(at.longitude, 6), f"{at.altitude:g}"]
            for number, at in zip(numbers, stations, strict=True)
        ),
    )
    write_table(
        folder / "temperature.csv",
        ["time", *numbers],
        ([hour.isoformat(), *(readings[number][hour] for number in numbers)] for hour in hours),
    )
    write_table(
        folder / "edges.csv",
        ["source", "target", "weight"],
        ([numbers[i], numbers[j], f"{weights[i, j]:.12g}"] for i, j in edges),
    )
    print(f"{folder}: {len(numbers)} stations, {len(hours)} hours, {len(edges)} edges")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("archive", type=Path, help="RADOMEH.tar.gz")
    parser.add_argument("stations", type=Path, help="weather_stations.csv")
    parser.add_argument("folder", type=Path, help="where the three tables go")
    given = parser.parse_args(arguments)
    try:
        prepare(given.archive, given.stations, given.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
