"""Pictures of results. Each function returns a Matplotlib figure, which a notebook shows and `savefig` stores."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from rfpjax.numerics.pytree import ravel
from rfpjax.sampling.sample import sample
from rfpjax.sets import ConvexSet
from rfpjax.solution import Solution
from rfpjax.solver import solve
from rfpjax.tracing import Arguments

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("Pictures need Matplotlib. Install it with: pip install matplotlib") from error

__all__ = ["behaviour", "bounds", "cooling", "cover", "lottery", "strategies", "values"]

Labels = tuple[Sequence[Any], Sequence[Any]]
# More names than this on one axis would overlap.
MOST_NAMES = 45


class _Figure(Figure):
    """It needs no pyplot, and so no display, and still shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=90)
        return image.getvalue()


def _figure(columns: int, width: float, height: float) -> tuple[Figure, Any]:
    figure = _Figure((width, height), layout="constrained")
    return figure, figure.subplots(1, columns, squeeze=False)[0]


def _name_ticks(axis: Any, names: Sequence[Any], **style: Any) -> None:
    shown = range(0, len(names), -(-len(names) // MOST_NAMES))
    axis.set_ticks(shown, [str(names[i])[:32] for i in shown], parse_math=False, fontsize=8, **style)


def _require_one(solution: Solution) -> None:
    if np.ndim(solution.status):
        raise ValueError("This is a batch. Pick one game with jax.tree.map(lambda field: field[i], solutions).")


def bounds(solutions: Solution | Mapping[str, Solution]) -> Figure:
    """The bounds and their gap against the rounds, for one solution or for several by name."""
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    figure, (left, right) = _figure(2, 9, 3.4)
    for name, solution in named.items():
        _require_one(solution)
        rounds, lower, upper = (np.asarray(field, float) for field in solution.history)
        (line,) = right.plot(rounds, np.where(upper > lower, upper - lower, np.nan), ".-", label=name)
        left.plot(rounds, np.column_stack([lower, upper]), color=line.get_color())
        left.fill_between(rounds, lower, upper, color=line.get_color(), alpha=0.15)
    left.set(xlabel="round", ylabel="payoff", title="Lower and upper bounds")
    right.set(xlabel="round", ylabel="upper − lower", title="Gap", yscale="log")
    if len(named) > 1:
        left.set_xscale("log")
        right.set_xscale("log")
        right.legend()
    return figure


def strategies(solution: Solution, labels: Labels | None = None) -> Figure:
    """Both strategies as bars. Of a long one, only the largest entries are shown."""
    _require_one(solution)
    labels = labels or getattr(solution, "labels", None)
    points = [np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)]) for point in (solution.x, solution.y)]
    titles = (
        ("Row player", "Column player") if hasattr(solution, "column") else ("x, who minimises", "y, who maximises")
    )
    figure, panels = _figure(2, 9, 1.6 + 0.18 * min(max(map(len, points)), MOST_NAMES))
    for seat, (panel, point, title) in enumerate(zip(panels, points, titles, strict=True)):
        shown = np.sort(np.argsort(-np.abs(point), kind="stable")[:MOST_NAMES])
        panel.barh(range(len(shown)), point[shown], color=f"C{seat}")
        _name_ticks(panel.yaxis, [labels[seat][i] if labels else i for i in shown])
        panel.set(
            title=title, ylim=(len(shown) - 0.5, -0.5), xlabel="probability" if hasattr(solution, "column") else ""
        )
    return figure


def behaviour(solution: Any) -> Figure:
    """From `solve_tree`: a bar for each player's first information sets, shared out among the actions."""
    _require_one(solution)
    shown = [list(strategy.items())[:MOST_NAMES] for strategy in solution.strategies]
    figure, panels = _figure(2, 9, 1.6 + 0.28 * max(map(len, shown)))
    for panel, sets, player in zip(panels, shown, solution.labels.players, strict=True):
        for row, (_, chances) in enumerate(sets):
            starts = np.cumsum([0, *chances.values()])
            for index, (action, chance) in enumerate(chances.items()):
                panel.barh(row, chance, left=starts[index], color=f"C{index}", alpha=0.6)
                name = str(action)[: int(40 * chance)]
                panel.text(starts[index] + chance / 2, row, name, ha="center", va="center", size=8, parse_math=False)
        if sets:
            _name_ticks(panel.yaxis, [key for key, _ in sets])
        panel.set_title(player, parse_math=False)
        panel.set(ylim=(max(len(sets), 1) - 0.5, -0.5), xlim=(0, 1), xlabel="probability")
    return figure


def values(games: Any) -> Figure:
    """A histogram of a batch's values."""
    numbers = np.ravel(games)
    figure, (panel,) = _figure(1, 6, 3.4)
    panel.hist(numbers[np.isfinite(numbers)], 40)
    panel.set(xlabel="value", ylabel="games")
    return figure


def lottery(result: Any, labels: Labels | None = None) -> Figure:
    """A heat map of a popular matching's probabilities."""
    rows, columns = result.probabilities.shape
    figure, (panel,) = _figure(1, 4 + 0.14 * min(columns, MOST_NAMES), 2.6 + 0.14 * min(rows, MOST_NAMES))
    image = panel.imshow(result.probabilities, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
    agents, items = labels or (range(rows), range(columns))
    _name_ticks(panel.yaxis, agents)
    _name_ticks(panel.xaxis, items, rotation=90 if labels else 0)
    panel.set(xlabel="partner", ylabel="agent", title=f"A lottery over {len(result.lottery)} matchings")
    figure.colorbar(image, label="probability")
    return figure


def cover(result: Any) -> Figure:
    """A fractional cover, with the sets of the real one marked."""
    sets = np.arange(1, len(result.x) + 1)
    figure, (panel,) = _figure(1, 9, 3.2)
    panel.vlines(sets, 0, result.x, label=f"relaxation, at a cost of {result.upper:.6g}")
    panel.plot(
        sets[result.cover], result.x[result.cover], "oC1", ms=4, label=f"in the cover, at {result.cover_cost:.6g}"
    )
    panel.set(xlabel="set, counting from 1", ylabel="fraction")
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def cooling(
    payoff: Callable[..., Any],
    X: ConvexSet,
    Y: ConvexSet,
    temperatures: Sequence[float] = (10, 0.3, 0.05, 0.005),
    *,
    args: Any = (),
    draws: int = 700,
) -> Figure:
    """Each player's chains at falling temperatures, in the payoff's units, closing in on the saddle point.

    It shows the first two coordinates of each player's points.
    """
    if min(X.layout.size, Y.layout.size) < 2:
        raise ValueError("cooling draws two coordinates, so each player's points need at least two.")
    extra = Arguments(args).unpack()
    densities = (lambda x, y, heat: -payoff(x, y, *extra) / heat), (lambda y, x, heat: payoff(x, y, *extra) / heat)
    figure, panels = _figure(2, 8.4, 4.2)
    for index, heat in enumerate(sorted(temperatures, reverse=True)):
        solution = solve(payoff, X, Y, args=args, temperature=heat)
        for panel, density, region, other in zip(panels, densities, (X, Y), (solution.y, solution.x), strict=True):
            cloud = jax.vmap(ravel)(sample(density, region, draws, key=index, args=(other, float(heat))))
            shade = ("#c9ced6", "#f2b134", "#e4572e", "#5b1a8e", "#0b3954")[index % 5]
            panel.scatter(cloud[:, 0], cloud[:, 1], s=5, c=shade, label=f"temperature {heat:g}", linewidths=0)
    for panel, point, title in zip(panels, (solution.x, solution.y), ("x minimises", "y maximises"), strict=True):
        panel.plot(*ravel(point)[:2], "*", color="white", mec="black", ms=12, label="equilibrium")
        panel.set(title=title, aspect="equal")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, markerscale=1.3, fontsize=9
    )
    return figure
