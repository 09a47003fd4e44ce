"""From spec text to a Model: the parser, the options and the catalog of methods."""
