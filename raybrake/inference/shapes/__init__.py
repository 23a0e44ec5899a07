"""One file for each shape of population, named after it, with a `SHAPE`. docs/extending.md says how to add one."""
