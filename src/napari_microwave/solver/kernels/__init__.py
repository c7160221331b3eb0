"""The compiled time stepping.

Numba's cache notices a change only in the file of the cached function, `stepping.py`. After editing
another file here, delete this folder's `__pycache__`.
"""
