"""Selected tables as `Blocks` of numbers, by one path for training rows and new rows."""
