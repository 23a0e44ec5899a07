import numpy as np
from scipy import stats

import raybrake


class WithField(raybrake.PopulationModel):
    priors = {"mu_pl": stats.norm(3, 2), "sigma_pl": stats.lognorm(1), "slope": stats.norm(0, 1)}

    def gaussians(self, theta, pulsars):
        centre = theta["mu_pl"] + theta["slope"] * np.log10(pulsars["b_gauss"] / 1e13)
        return [raybrake.Gaussian(share=1.0, centre=centre, width=theta["sigma_pl"])]
