import numpy as np


def load(stack):
    """(subjects, *shape) all at once. Each subject's array must have the shape that the stack declares."""
    values = np.array([array for _, array in stack.subjects()])
    assert values.shape == (len(stack), *stack.shape)
    return values
