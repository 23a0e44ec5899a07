"""What more years of timing would give: for each pulsar, for the population, and within a budget."""
