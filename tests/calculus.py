import numpy as np


def differences(function, point, step=1e-5):
    """The Jacobian by central differences, in float64."""
    point = np.asarray(point, float)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


def error(found, exact):
    """The relative error, in the Euclidean norm."""
    return np.linalg.norm(np.reshape(found, exact.shape) - exact) / np.linalg.norm(exact)
