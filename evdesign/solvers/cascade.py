"""The error of an ``ev`` or ``tev`` filter as a function of all its weights, with its gradient.

Weights have the shape (rounds, 1 + targets, entries of the support). Layer 0 of round k is Φ_k,
and each further layer is Ψ_k for one target. ``ev`` has layer 0 alone, and adds up its states.
"""

from collections.abc import Callable, Iterator

import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy, single_precision
from evdesign.fitting.rows import Cost
from evdesign.solvers.curvature import Mapper, NodeBlocks
from evdesign.solvers.kernels import Stack, SupportProduct

# The columns of the error are independent. Strips of them fit the cache and go to the threads.
_STRIP = 128
# The preconditioner is damped by the relative error to this power, so ever less as it falls.
DAMPING_POWER = 0.75

Measure = Callable[[Array], tuple[float, Array]]


class Cascade:
    """The cost Σ_t ‖(H_t − H_fit,t)·colour‖²_F, plus the ridge and noise terms of `cost`.

    Noise is counted relative to the power of each message. An absolute level could be beaten
    by sending ever larger numbers, which no device can do.

    Parameters
    ----------
    wanted : ndarray, (targets, N, columns)
        Each H_t·colour.
    memory : ndarray, (rounds,)
        The fixed c_k of the recursion.
    tapped : bool
        True for ``tev``, False for ``ev``.
    hold_readout : bool
        Optimise the diffusion alone.
    measure : callable, optional
        In place of the squared Frobenius norm: from the errors, (targets, N, columns), to their
        cost and its derivative by their conjugate.
    """

    def __init__(
        self,
        support: Sparse,
        wanted: Array,
        memory: Array,
        cost: Cost,
        *,
        tapped: bool,
        hold_readout: bool = False,
        measure: Measure | None = None,
        mapper: Mapper = map,
    ) -> None:
        self._nodes, self._rounds, self._dtype = support.shape[0], len(memory), wanted.dtype
        self._single = single_precision(self._dtype)
        self._memory, self._cost, self._map = memory, cost, mapper
        self._tapped, self._hold_readout, self._measure = tapped, hold_readout, measure
        self._layers = 1 + tapped * len(wanted)
        self._stacks = [Stack(support, self._layers, self._dtype) for _ in memory]
        self._product = SupportProduct(support)
        self._blocks = NodeBlocks(support, self._rounds, mapper)
        self._identity = np.eye(self._nodes, dtype=self._dtype)
        self._inputs, self._wanted = cost.coloured(self._identity), wanted
        self.energy = energy(self._wanted)
        # Message powers and singular values need all the columns at once.
        strips = 1 if cost.noise or measure else -(-self._inputs.shape[1] // _STRIP)
        self._strips = [
            (np.ascontiguousarray(inputs), np.ascontiguousarray(outputs))
            for inputs, outputs in zip(
                np.array_split(self._inputs, strips, axis=1),
                np.array_split(self._wanted, strips, axis=2),
                strict=True,
            )
        ]
        self._noise = (cost.noise / cost.scale) ** 2

    def evaluate(self, point: Array) -> tuple[float, Array]:
        self._load(point)
        costs, gradients = zip(*self._map(self._strip, self._strips), strict=True)
        cost, gradient = sum(costs), np.sum(gradients, axis=0)
        if self._cost.ridge:
            cost += self._cost.ridge * energy(point)
            gradient += self._cost.ridge * point
        if self._hold_readout:
            gradient[:, 1:] = 0
        return cost, gradient

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        self._load(point)
        states = np.array(self._forward(self._inputs)[0])
        responses = np.zeros((self._nodes, self._rounds, self._rounds), self._dtype)
        for unit in self._unit_errors():
            rows = np.stack([each[0].copy() for each in self._backward(unit)][::-1], axis=1)
            responses += rows @ rows.conj().swapaxes(1, 2)
        damping = self._cost.ridge + self._cost.scale**2 * (cost / self.energy) ** DAMPING_POWER
        noise = self._noise * _row_energies(states) if self._noise else None
        return self._blocks.inverse(states, responses, damping, noise)

    def message_levels(self, point: Array) -> Array:
        """The RMS value of each node's message in each round, relative to the input's."""
        self._load(point)
        return np.sqrt(_row_energies(np.array(self._forward(self._inputs)[0]))) / self._cost.scale

    def _load(self, point: Array) -> None:
        with np.errstate(over="ignore"):  # a wild trial step, which the line search rejects
            for stack, values in zip(self._stacks, point, strict=True):
                stack.load(values)

    def _forward(self, inputs: Array) -> tuple[list[Array], Array]:
        """The states X_0 … X_{K−1} that are sent, and the outputs."""
        states, outputs = [inputs], None
        for k, stack in enumerate(self._stacks):
            layers = (stack.matrix @ states[k]).reshape(self._layers, *inputs.shape)
            if k and self._memory[k]:
                layers[0] += self._memory[k] * states[k - 1]
            states.append(layers[0])
            added = layers[1:] if self._tapped else layers
            outputs = added.copy() if outputs is None else np.add(outputs, added, out=outputs)
        assert outputs is not None
        return states[:-1], outputs

    def _backward(
        self, errors: Array, inject: Callable[[int], Array] | None = None
    ) -> Iterator[Array]:
        """For rounds K, …, 1, yield the derivatives by what that round's layers put out.

        The same array is yielded each time. ``inject(k)`` adds to the derivative by X_k.
        """
        layers = np.concatenate([np.zeros_like(errors[:1]), errors]) if self._tapped else errors + 0
        later = None
        for k in range(self._rounds - 1, 0, -1):
            yield layers
            costate = self._stacks[k].adjoint(layers)
            if later is not None:
                costate += later
            if not self._tapped:
                costate += errors[0]
            if inject is not None:
                costate += inject(k)
            later = self._memory[k].conj().item() * layers[0] if self._memory[k] else None
            layers[0] = costate
        yield layers

    def _gradient(self, derivatives: Iterator[Array], states: list[Array]) -> Array:
        return np.array(list(map(self._product, derivatives, states[::-1]))[::-1])

    def _strip(self, strip: tuple[Array, Array]) -> tuple[float, Array]:
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such a step
            states, errors = self._forward(strip[0])
            errors -= strip[1]
            if self._noise:
                return self._with_noise(states, errors)
            cost = energy(errors)
            if self._measure and 0 < cost < np.inf:
                cost, errors = self._measure(errors)
            # Only the cost needs double precision. In single, the gradient takes half the time.
            size = np.sqrt(cost) or 1.0
            derivatives = self._backward((errors / size).astype(self._single))
            gradient = self._gradient(derivatives, [state.astype(self._single) for state in states])
            return cost, size * gradient.astype(self._dtype)

    def _unit_errors(self) -> Iterator[Array]:
        """The identity for one target at a time, whose backward pass gives the responses."""
        for choice in np.eye(len(self._wanted)):
            yield choice[:, None, None] * self._identity

    def _with_noise(self, states: list[Array], errors: Array) -> tuple[float, Array]:
        """Add Σ_k Σ_i (power of node i's message k)·(energy of the output's response to it)."""
        powers = self._noise * _row_energies(np.array(states))
        gains, gradients = np.zeros_like(powers), []
        for unit in self._unit_errors():
            derivatives = [layers.copy() for layers in self._backward(unit)]
            first = self._stacks[0].adjoint(derivatives[-1])
            responses = [first, *(layers[0] for layers in derivatives[:0:-1])]
            gains += _row_energies(np.array(responses))
            # The responses are a backward recursion, so their adjoint runs forward.
            echoes: list[Array] = []
            for k, response in enumerate(responses):
                carried = self._stacks[k - 1].matrix[: self._nodes] @ echoes[-1] if k else 0
                echoes.append(carried + powers[k][:, None] * response)
            gradients.append(self._gradient(iter(derivatives), echoes))
        noisy = self._backward(errors, lambda k: self._noise * gains[k][:, None] * states[k])
        cost = energy(errors) + float((powers * gains).sum())
        return cost, self._gradient(noisy, states) + sum(gradients)


def soft_spectral(sharpness: float, errors: Array) -> tuple[float, Array]:
    """A `Measure` of one target: (Σσ²ᵖ)^(1/p), which nears the squared spectral norm as p grows."""
    (error,) = errors
    squares, axes = np.linalg.eigh(error.conj().T @ error)
    shares = np.maximum(squares / squares[-1], 0)
    total = np.sum(shares**sharpness)
    slopes = total ** (1 / sharpness - 1) * shares ** (sharpness - 1)
    return squares[-1] * total ** (1 / sharpness), errors @ (axes * slopes) @ axes.conj().T


def _row_energies(matrices: Array) -> Array:
    return np.einsum("knc,knc->kn", matrices.conj(), matrices).real
