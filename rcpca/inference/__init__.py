"""What is asked of a fit: a folder or a file for each public function, named after it.

In a folder, `__init__.py` has the function and `result.py` what it returns.
"""
