"""Remedies that were tried, for files that cannot be read or whose rows do not meet.

Reading goes through an Attempt, which records how far it got. If it fails, search.py reads the
first rows again under each of the changes in changes.py, and names those that get further.
"""
