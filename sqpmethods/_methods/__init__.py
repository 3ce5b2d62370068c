"""One module or package for each paper. Its `iterate` is the paper's main algorithm, as a generator of iterates.

A comment that begins "Departure" marks a change to the paper. docs/methods/ lists them all, with their reasons.
"""
