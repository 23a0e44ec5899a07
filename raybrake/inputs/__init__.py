"""The readers of what users bring: tables, spin series, quoted indices, catalogues and lists of glitches."""
