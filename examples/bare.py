def bare(table, chi):
    """The measured n alone, which noise of amplitude χ scatters."""
    variance = 1.63 * (chi * table.index_scale[:, None]) ** 2 + table["n_meas_err"][:, None] ** 2
    return 0.0, table["n_meas"][:, None], variance
