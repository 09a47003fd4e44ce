"""Which rows are the same individual. Nothing else in the package matches rows."""
