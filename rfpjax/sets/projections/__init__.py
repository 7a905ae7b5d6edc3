"""Sets that have a cheap projection and a cheap support function, recognised from their inequalities."""

from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.reading import projection_of

__all__ = ["Projection", "projection_of"]
