import pandas as pd


def survey(rng, *, understated=1.0, pulsars=20):
    """Quoted indices whose true errors are `understated` times the stated ones."""
    mu, sigma = rng.normal(3, 1), rng.lognormal(-1, 0.5)
    error = rng.uniform(0.2, 1.0, pulsars)
    n = rng.normal(mu, sigma, pulsars) + rng.normal(0, understated * error)
    table = pd.DataFrame({"name": [f"P{m}" for m in range(pulsars)], "n_meas": n, "n_meas_err": error})
    return table, {"mu_pl": mu, "sigma_pl": sigma}
