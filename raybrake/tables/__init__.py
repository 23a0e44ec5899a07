"""Tables as people save them: their cells, what their headings mean, and their units."""
