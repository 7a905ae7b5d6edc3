"""The same convex functions, written in many ways, and started on their switches.

Each problem is min Σ φ(z) + b·z + ridge |z|²/2 over a set, where z is the point less the set's centre, perhaps
rotated. So it separates, given one multiplier, and searching each coordinate's values in float64 gives the optimum.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

import rfpjax as rfp

# Each φ takes z and two positive numbers for each entry, with low < high.
Phi = Callable[[Any, Any, Any], Any]
FAMILIES: dict[str, Phi] = {
    "prices": lambda z, low, high: np.maximum(low * z, high * z),
    "softplus": lambda z, low, high: high * np.logaddexp(0, z),
    "huber": lambda z, low, high: np.where(abs(z) <= low, z**2 / 2, low * (abs(z) - low / 2)),
    "hinge": lambda z, low, high: high * np.maximum(z, 0),
    "log-cosh": lambda z, low, high: high * (np.logaddexp(z, -z) - np.log(2)),
    "square": lambda z, low, high: high * z**2,
}


def _looped(phi: Phi) -> Phi:
    return lambda *vectors: lax.map(lambda entries: phi(*entries), vectors)


def _with_rule(phi: Phi, slope: Phi) -> Phi:
    function = jax.custom_jvp(phi)
    function.defjvps(lambda move, _, *vectors: slope(*vectors) * move, None, None)
    return function


def _with_reverse_rule(phi: Phi, slope: Phi) -> Phi:
    function = jax.custom_vjp(phi)
    function.defvjp(lambda *vectors: (function(*vectors), vectors), lambda kept, up: (up * slope(*kept), None, None))
    return function


def _two_wheres(z: Any, low: Any, high: Any) -> Any:
    return jnp.where(z > 0, high * z, 0) + jnp.where(z < 0, low * z, 0)


def _masked_slope(z: Any, low: Any, high: Any) -> Any:
    return high * (z > 0) + low * (z < 0)


def _stable(z: Any, low: Any, high: Any) -> Any:
    return high * (jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z))))


def _sigmoid(z: Any, low: Any, high: Any) -> Any:
    return high * jax.nn.sigmoid(z)


def _one_wrong(z: Any, low: Any, high: Any) -> Any:
    return _sigmoid(z, low, high) + 0.3 * (jnp.arange(len(z)) == 1)


SPELLINGS: dict[str, tuple[str, Phi]] = {
    "two wheres": ("prices", _two_wheres),
    "masks": ("prices", lambda z, low, high: _masked_slope(z, low, high) * z),
    "sign": ("prices", lambda z, low, high: (high + low) / 2 * z + (high - low) / 2 * jnp.sign(z) * z),
    "clip": ("prices", lambda z, low, high: high * jnp.clip(z, 0, None) + low * jnp.clip(z, None, 0)),
    "relu": ("prices", lambda z, low, high: high * jax.nn.relu(z) - low * jax.nn.relu(-z)),
    "wheres in a loop": ("prices", _looped(_two_wheres)),
    "a masked rule": ("prices", _with_rule(lambda z, low, high: jnp.maximum(low * z, high * z), _masked_slope)),
    "a stopped slope": ("prices", lambda z, low, high: lax.stop_gradient(_masked_slope(z, low, high)) * z),
    "stable softplus": ("softplus", _stable),
    "softplus in a loop": ("softplus", _looped(_stable)),
    "softplus by signs": ("softplus", lambda z, _, high: high * (z * (z > 0) + jnp.log1p(jnp.exp(-jnp.sign(z) * z)))),
    "disguised softplus": ("softplus", lambda z, _, h: h * (jax.nn.relu(z) + jnp.log1p(jnp.exp(-jnp.abs(2 * z) / 2)))),
    "half-hidden softplus": (
        "softplus",
        lambda z, _, h: h * (jnp.maximum(z, 0) + lax.map(lambda v: jnp.log1p(jnp.exp(-jnp.abs(v))), z)),
    ),
    "a right reverse rule": ("softplus", _with_reverse_rule(_stable, _sigmoid)),
    "a shrunken rule": ("softplus", _with_rule(_stable, lambda *vectors: 0.9 * _sigmoid(*vectors))),
    "a rule with one wrong entry": ("softplus", _with_reverse_rule(_stable, _one_wrong)),
    "Optax's cross-entropy": ("softplus", lambda z, _, h: h * optax.sigmoid_binary_cross_entropy(z, jnp.zeros_like(z))),
    "Optax's Huber loss": ("huber", lambda z, low, _: optax.huber_loss(z, delta=low)),
    "Huber by clipping": ("huber", lambda z, low, _: jnp.clip(z, -low, low) * (z - jnp.clip(z, -low, low) / 2)),
    "Optax's hinge": ("hinge", lambda z, _, high: high * optax.hinge_loss(1 - z, jnp.ones_like(z))),
    "Optax's log-cosh": ("log-cosh", lambda z, _, high: high * optax.log_cosh(z)),
    "a stopped factor": ("square", lambda z, _, high: high * z * lax.stop_gradient(z)),
    "a square by halves": ("square", lambda z, _, high: high * (jax.nn.relu(z) ** 2 + jnp.where(z < 0, z, 0) ** 2)),
}
# In "level", φ is in the set's own test, and not in the loss.
SETS = ("Box", "Ball", "Reals", "1-norm", "Simplex", "level")
LEVEL_RIDGE = 0.2


def _loss(name: str, is_level: bool, x: Any, centre: Any, turn: Any, prices: Any, b: Any, ridge: Any) -> Any:
    z = x - centre if turn is None else turn @ (x - centre)
    return (0 if is_level else SPELLINGS[name][1](z, *prices).sum()) + b @ z + ridge * z @ z / 2


def _below(name: str, x: Any, centre: Any, prices: Any, limit: Any) -> Any:
    z = x - centre
    return SPELLINGS[name][1](z, *prices).sum() + LEVEL_RIDGE * z @ z <= limit


def _within(x: Any, centre: Any, radius: Any) -> Any:
    return jnp.abs(x - centre).sum() <= radius


@functools.cache
def _functions(name: str, is_level: bool) -> tuple[Callable[..., Any], ...]:
    """The loss, the payoff in which it is the maximiser's, and the test of a level set. Each is traced once."""
    loss = functools.partial(_loss, name, is_level)
    return loss, lambda _, y, *args: -loss(y, *args), functools.partial(_below, name)


class SpelledGame(NamedTuple):
    name: str
    kind: str
    centre: np.ndarray
    turn: np.ndarray | None
    prices: np.ndarray  # (2, n)
    b: np.ndarray
    ridge: float
    limit: float  # of the set's one inequality

    @staticmethod
    def draw(name: str, kind: str, size: int, seed: int) -> SpelledGame:
        rng = np.random.default_rng(seed)

        def floats(array: Any) -> Any:
            return np.asarray(array, jnp.result_type(float)).astype(float)

        centre = np.full(size, 1 / size) if kind == "Simplex" else rng.normal(size=size) * rng.choice([0, 0, 1])
        turn = floats(np.linalg.qr(rng.normal(size=(size, size)))[0]) if kind == "Ball" else None
        low = rng.uniform(0.5, 1, size)
        prices = floats([low, low + rng.uniform(0.1, 0.5)])
        # With no linear term, a gradient of 0 on the switch looks like the answer. With some, the answer is on it.
        b = rng.choice([0, 0, 0.3, 1]) * rng.uniform(-1.5, 0.5, size) + (kind == "level") * rng.normal(size=size)
        limit = rng.uniform(0.1, 0.6) * (size**0.5 if kind == "Ball" else size)
        if kind == "level":
            limit = limit / 4 + FAMILIES[SPELLINGS[name][0]](0 * low, *prices).sum()
        return SpelledGame(name, kind, floats(centre), turn, prices, floats(b), *floats([rng.uniform(0.5, 2), limit]))

    def solve(self, seat: int = 0, **options: Any) -> tuple[rfp.Solution, np.ndarray]:
        """The solution, and the point of the player in the `seat`."""
        loss, payoff, below = _functions(self.name, self.kind == "level")
        centre, limit = self.centre, self.limit
        region = {
            "Box": lambda: rfp.Box(centre - 1, centre + 1),
            "Ball": lambda: rfp.Ball(centre, limit),
            "Reals": lambda: rfp.Reals(len(centre)),
            "1-norm": lambda: rfp.Oracle(_within, centre, args=(centre, limit)),
            "Simplex": lambda: rfp.Simplex(len(centre)),
            "level": lambda: rfp.Oracle(below, centre, args=(centre, self.prices, limit)),
        }[self.kind]()
        args = centre, self.turn, self.prices, self.b, self.ridge
        if seat:
            solution = rfp.solve(payoff, rfp.Simplex(1), region, args=args, **options)
        else:
            solution = rfp.minimize(loss, region, args=args, **options)
        return solution, np.asarray(solution.y if seat else solution.x, float)

    def regret(self, x: np.ndarray) -> float:
        """The loss at x less its least value, which is the most of the Lagrangian's least over the multiplier."""

        def phi(z: np.ndarray) -> np.ndarray:
            return FAMILIES[SPELLINGS[self.name][0]](z, *self.prices)

        def loss(z: np.ndarray) -> np.ndarray:
            return (self.kind != "level") * phi(z) + self.b * z + self.ridge * z**2 / 2

        used, limit = {
            "Ball": (np.square, self.limit**2),
            "1-norm": (np.abs, self.limit),
            "Simplex": (lambda z: z + self.centre, 1),
            "level": (lambda z: phi(z) + LEVEL_RIDGE * z**2, self.limit),
        }.get(self.kind, (np.zeros_like, 0))
        reach = 1 if self.kind == "Box" else 20
        ends = -self.centre if self.kind == "Simplex" else np.full_like(x, -reach), np.full_like(x, reach)

        def dual(multiplier: Any) -> Any:
            return _least(lambda z: loss(z) + multiplier * used(z), *ends).sum() - multiplier * limit

        least = dual(0)
        if limit:
            least = max(least, -_least(lambda m: -dual(m), -100.0 * (self.kind == "Simplex"), 100.0))
        z = x - self.centre if self.turn is None else self.turn @ (x - self.centre)
        # A spelling's own values count if they are less: in float32, the hinge's 1 - (1 - z) is 0 for a tiny z.
        lost = max(np.sum(phi(z) - np.asarray(_compiled(self.name)(z, *self.prices), float)), 0)
        return loss(z).sum() - (self.kind != "level") * lost - least


@functools.cache
def _compiled(name: str) -> Phi:
    return jax.jit(SPELLINGS[name][1])


def _least(function: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """Golden-section search, entry by entry, on convex functions."""
    share = (3 - 5**0.5) / 2
    inner = low + share * (high - low)
    value = function(inner)
    for _ in range(52):
        trial = np.where(inner - low > high - inner, inner - share * (inner - low), inner + share * (high - inner))
        found = function(trial)
        inner, dropped = np.where(found < value, trial, inner), np.where(found < value, inner, trial)
        low, high, value = (
            np.where(dropped < inner, dropped, low),
            np.where(dropped > inner, dropped, high),
            np.minimum(found, value),
        )
    return value
