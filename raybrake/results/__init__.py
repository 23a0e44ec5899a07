"""One package for each kind of result.

In each, `summary.py` has the typed result, `answer.py` what both the terminal and the page say first, and `page.py` the
rest of the report. Prose is in `text.j2`.
"""
