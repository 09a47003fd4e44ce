"""The file format of a stored fit: the zip archive, its contents, and upgrades of old formats."""
