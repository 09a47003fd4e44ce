"""The file format of a stored fit: the zip archive, its contents, and the upgrade of format 1."""
