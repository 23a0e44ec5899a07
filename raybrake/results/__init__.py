"""One package for each kind of result.

In each, `summary.py` has the typed result and its answer, with which both the terminal and the page begin. `page.py`
has the rest of the report, and `text.j2` the prose.
"""
