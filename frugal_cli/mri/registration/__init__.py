"""Linear and non-linear registration, and the transforms that they give."""
