"""What all resampling shares: which rows are drawn, how they are refitted, and on which worker."""
