"""From users' containers to `Blocks`: select the columns, align the rows, encode the values."""
