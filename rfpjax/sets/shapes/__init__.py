"""Sets that have a cheap projection and a cheap support function, recognised from their walls."""

from rfpjax.sets.shapes.base import Shape
from rfpjax.sets.shapes.reading import shape_of

__all__ = ["Shape", "shape_of"]
