"""The solver for a star of ellipsoids. It can accelerate, and bound the maximum."""
