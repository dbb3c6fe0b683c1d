"""A link: the state that a channel delivers, as four Bell weights and any coherences between them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxpur._core.boundary import public
from jaxpur._core.checks import PROBABILITY, check_type, normalised
from jaxpur._core.display import batch_table, number, span
from jaxpur._core.labels import warn_of_clashing_labels
from jaxpur._core.pytree import Batched, pytree
from jaxpur._runtime.arrays import Array, ArrayLike, is_traced, namespace, one_launch, this_call
from jaxpur._runtime.backends import xp
from jaxpur._runtime.batching import map_batch
from jaxpur._runtime.shapes import broadcast_shape

P = ParamSpec("P")
R = TypeVar("R")

# The paper's order, used throughout. These are the Pauli errors I, Y, X, Z on one half of Φ+.
BELL_NAMES = ("phi_plus", "psi_minus", "psi_plus", "phi_minus")
# The same states as columns, in the basis 00, 01, 10, 11.
BELL_STATES = np.array([[1, 0, 0, 1], [0, 1, -1, 0], [0, 1, 1, 0], [1, 0, 0, -1]]).T / np.sqrt(2)
# It picks the entries of a flattened 4×4 matrix that lie off the diagonal.
_OFF_DIAGONAL = np.eye(16)[~np.eye(4, dtype=bool).ravel()]
# Those of Φ+ after amplitude damping of Bob's qubit, in units of its weight γ/4 on Ψ+.
_DAMPED_COHERENCES = _OFF_DIAGONAL @ np.fliplr(np.diag([1.0, -1, -1, 1])).ravel()
_BELL_DIAGONAL: Any = object()


@pytree
class Link(Batched):
    """The state that a channel delivers. Every family but `epl` needs only its four Bell weights.

    Make one with `werner`, `link`, a channel such as `dephasing`, `bell_diagonal`, `from_density_matrix`
    or `read_link`.

    Attributes:
        fidelity: The weight of Φ+.
        phi_plus, phi_minus, psi_plus, psi_minus: The Bell weights.
        rotations: For a link aligned from a density matrix, the unitaries that Alice and Bob must apply
            to each raw pair, with shape `(..., 2, 2, 2)`: party, row, column. Otherwise None.
        density_matrix: The state after those rotations, with shape `(..., 4, 4)`, in the basis 00, 01, 10,
            11. It is Bell-diagonal unless the link is a measured one or comes from amplitude damping.
        shape: The batch shape. Indexing a link picks batch elements.

    >>> jp.werner([0.7, 0.85])[1]
    Link(phi_plus=0.85, psi_minus=0.05, psi_plus=0.05, phi_minus=0.05)
    """

    # In the order of BELL_NAMES. All zero marks a bad value met under tracing.
    _weights: Float[Array, "*batch 4"]
    rotations: Complex[Array, "*batch 2 2 2"] | None = None
    # The rest of the state in the Bell basis, as real part + imaginary part. The first is symmetric and the
    # second antisymmetric, so nothing is lost. Every link that a user sees has them, so that links of all
    # kinds stack. Only the package's own copies have None.
    _coherences: Float[Array, "*batch 12"] | None = _BELL_DIAGONAL

    def __post_init__(self) -> None:
        if self._coherences is _BELL_DIAGONAL:
            # One zero stands for them all, so they take no room.
            vars(self)["_coherences"] = np.broadcast_to(0.0, (*self.shape, 12))
        super().__post_init__()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._weights.shape[:-1]

    @property
    def fidelity(self) -> Array:
        return self.phi_plus

    @property
    def phi_plus(self) -> Array:
        return self._weight("phi_plus")

    @property
    def phi_minus(self) -> Array:
        return self._weight("phi_minus")

    @property
    def psi_plus(self) -> Array:
        return self._weight("psi_plus")

    @property
    def psi_minus(self) -> Array:
        return self._weight("psi_minus")

    @property
    @public
    def density_matrix(self) -> Array:
        return map_batch(whole_state, {"link": self})

    @public
    def _weight(self, name: str) -> Array:
        weights = namespace(self).asarray(self._weights)
        return weights[..., BELL_NAMES.index(name)]

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Link(shape={self.shape}, traced)"
        if self.shape:
            return f"Link(shape={self.shape}, fidelity {span(self.fidelity)})"
        return f"Link({', '.join(f'{name}={number(self._weight(name))}' for name in BELL_NAMES)})"

    def _repr_html_(self) -> str:
        return batch_table(self, ["Φ+ (fidelity)", "Ψ-", "Ψ+", "Φ-"], lambda one: list(one._weights))


def public_link(function: Callable[P, R]) -> Callable[P, R]:
    """As `public`, for a function that returns links. It would write out their zeros on the device."""

    def with_coherences(result: R, given: Any) -> R:
        def one(leaf: Any) -> Any:
            lean = isinstance(leaf, Link) and (leaf._coherences is None or _are_one_zero(leaf._coherences))
            return Link(leaf._weights, leaf.rotations, given) if lean else leaf

        return jax.tree.map(one, result, is_leaf=lambda leaf: isinstance(leaf, Link))

    @public(broadcasts=False)
    @functools.wraps(function)
    def without_zeros(*args: P.args, **kwargs: P.kwargs) -> R:
        return with_coherences(function(*args, **kwargs), None)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not this_call.inside:  # From here, the warning points at the user's line.
            warn_of_clashing_labels(function.__name__, (*args, *kwargs.values()))
        return with_coherences(without_zeros(*args, **kwargs), _BELL_DIAGONAL)

    return call


def _are_one_zero(values: Array) -> bool:
    return isinstance(values, np.ndarray) and not any(values.strides) and not values.flat[:1].any()


def bell_part(link: Link) -> Link:
    """The weights alone, so that a kernel which needs no more is given no more."""
    return Link(link._weights, None, None)


def without_coherences(link: Link) -> Link:
    """What a menu keeps of its link: the weights, and the rotations that `on` holds fixed."""
    return Link(link._weights, link.rotations, None)


def damped_link(weights: Array) -> Link:
    """After amplitude damping the weights fix the whole state."""
    return Link(weights, None, weights[..., 2, None] * _DAMPED_COHERENCES)


def is_bell_diagonal(link: Link) -> bool:
    """Whether a concrete link is, up to rounding."""
    return bool(np.abs(coherences(link)).max() < 1e-9)


def coherences(link: Link) -> Array:
    """The (..., 12) field of that name, with zeros in place of None."""
    return np.zeros((*link.shape, 12)) if link._coherences is None else link._coherences


def coherences_of(state: Array) -> Array:
    """The same for one density matrix."""
    bell = BELL_STATES.T.astype(complex) @ state @ BELL_STATES.astype(complex)
    return _OFF_DIAGONAL @ (bell.real + bell.imag).ravel()


def whole_state(link: Link) -> Array:
    """The density matrix of one instance."""
    packed = (coherences(link) @ _OFF_DIAGONAL).reshape(4, 4) + xp.diag(link._weights)
    real, imaginary = (BELL_STATES @ (packed + sign * packed.T) @ BELL_STATES.T / 2 for sign in (1, -1))
    return real.astype(complex) + 1j * imaginary.astype(complex)


def check_link(name: str, link: Link) -> None:
    hint = "pass its .output" if hasattr(type(link), "output") else matrix_hint(link)
    check_type(name, link, Link, "jaxpur.werner(0.8)", hint)


def matrix_hint(value: object) -> str:
    is_matrix = getattr(value, "shape", None) == (4, 4) and not isinstance(value, Batched)
    return "from_density_matrix takes a matrix" if is_matrix else ""


def stack_weights(*, phi_plus: Array, psi_minus: Array, psi_plus: Array, phi_minus: Array) -> Array:
    """Bell weights along a last axis, in the paper's order."""
    weights = (phi_plus, psi_minus, psi_plus, phi_minus)
    broadcast_shape(**{name: weight.shape for name, weight in zip(BELL_NAMES, weights, strict=True)})
    return _stacked(weights)


@one_launch
def _stacked(weights: tuple[Array, ...]) -> Array:
    xp = namespace(weights)
    return xp.stack(xp.broadcast_arrays(*weights), axis=-1)


@public_link
def bell_diagonal(
    *,
    phi_plus: ArrayLike = 0.0,
    phi_minus: ArrayLike = 0.0,
    psi_plus: ArrayLike = 0.0,
    psi_minus: ArrayLike = 0.0,
) -> Link:
    """A link from its Bell weights, which must sum to 1. They go by name, since four orders are in use.

    Args:
        phi_plus, phi_minus, psi_plus, psi_minus: The weights. They broadcast to the batch shape `(...)`.

    >>> jp.bell_diagonal(phi_plus=0.8, phi_minus=0.15, psi_plus=0.05)
    Link(phi_plus=0.8, psi_minus=0, psi_plus=0.05, phi_minus=0.15)
    """
    given = zip(BELL_NAMES, (phi_plus, psi_minus, psi_plus, phi_minus), strict=True)
    weights = {name: PROBABILITY.check(name, value) for name, value in given}
    return Link(normalised("the four Bell weights", stack_weights(**weights)))
