"""Which tables and columns are meant: those that a spec names, or those that a fit had."""
