"""The solver for sparse blocks, and for links that are no star."""
