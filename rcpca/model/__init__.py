"""The fit without its data, the record of how it went, and how both are stored."""
