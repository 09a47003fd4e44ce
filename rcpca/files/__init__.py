"""Files, as people and instruments save them, to DataFrames. Start reading at opening.py."""
