"""Text to Model: the parser, the options and the catalog of methods."""
