"""The search for reading options that would have avoided an error. Imported only after one.

`changes.py` proposes changes to the options, `trial.py` reads the first rows again under one of
them, and `search.py` runs the trials and adds the changes that succeed to the error's message.
"""
