"""The fitted model, the statistics that are computed from it, and its stored form."""
