import numpy as np

import raybrake


def test_a_seed_gives_the_pulsars_that_it_gave_in_the_first_release():
    table = raybrake.simulate(pulsars=4, seed=1, epochs="random", injection="mixture")
    released = [-2323751.508119811, -678602.6415676615, -9205.761518962285, -3975.94949349788]
    np.testing.assert_allclose(table["n_meas"], released, rtol=1e-6)
