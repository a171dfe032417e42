"""Dense, literal formulas to test against, and the small cases that they are tried on."""

import csv

import numpy as np

import evdesign as ev


def random_case(seed, nodes=7, is_complex=False, directed=True):
    """A sparse shift of norm 1, and a dense target."""
    random = np.random.default_rng(seed)

    def draw():
        real, imaginary = random.standard_normal((2, nodes, nodes))
        return real + 1j * imaginary if is_complex else real

    links = (random.random((nodes, nodes)) < 0.2) | np.eye(nodes, k=1, dtype=bool)
    shift = draw() * links
    if not directed:
        shift = shift + shift.conj().T
    return shift / np.linalg.norm(shift, 2), draw()


def support(shift):
    return (shift != 0) | np.eye(len(shift), dtype=bool)


def kronecker_matrix(shift, family, order):
    """The paper's model: vec(H_fit) as a linear map of the weights, in powers of S."""
    nodes = len(shift)
    powers = [np.linalg.matrix_power(shift, k) for k in range(order + 1)]
    if family == "fir":
        return np.column_stack([power.ravel("F") for power in powers])
    free = support(shift) if family == "cev" else np.eye(nodes, dtype=bool)
    used = powers[:-1] if family == "cev" else powers
    return np.hstack([np.kron(power.T, np.eye(nodes))[:, free.ravel("F")] for power in used])


def kronecker_nse(shift, target, family, order):
    matrix, wanted = kronecker_matrix(shift, family, order), target.ravel("F")
    return nse(matrix @ np.linalg.lstsq(matrix, wanted, rcond=1e-11)[0], wanted)


def nse(achieved, wanted):
    return np.sum(np.abs(achieved - wanted) ** 2) / np.sum(np.abs(wanted) ** 2)


def response_matrix(shift, response):
    values, vectors = np.linalg.eigh(shift.matrix.toarray())
    return (vectors * response(values)) @ vectors.conj().T


def reference_rows(data):
    with open(data / "reference.csv") as table:
        return list(csv.DictReader(table))


def reference_case(data, row):
    """The shift and the target of a row of reference.csv."""
    path = "molene/edges.csv" if row["graph"] == "molene" else f"graphs/{row['graph']}.csv"
    graph = ev.read_graph(data / path)
    if row["target"] == "wiener":
        samples = ev.io.read_signals(data / "molene/temperature.csv", graph.labels).values
        target = ev.targets.wiener(samples=samples)
    elif row["target"] == "beamformer":
        table = np.loadtxt(data / "graphs/sensors40_positions.csv", delimiter=",", skiprows=1)
        target = ev.targets.beamformer(table[:, 1:])
    else:
        target = {
            "exponential": ev.targets.exponential(3, 0.75),
            "lowpass": ev.targets.lowpass(0.25),
            "consensus": ev.targets.consensus(),
        }[row["target"]]
    return ev.Shift.from_adjacency(graph), target
