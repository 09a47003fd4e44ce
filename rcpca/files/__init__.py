"""CSV, TSV and xlsx files, as people save them, to DataFrames. Start reading at opening.py."""
