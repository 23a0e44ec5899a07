import pytest

from raybrake.timing import barycentre


def test_pint_alone_reads_and_fits_what_is_written(pair):
    from pint import fitter, models, toa

    with barycentre._contained(download=False):
        toas = toa.get_TOAs(pair.folder / "psr.tim", ephem=barycentre._use_ephemeris("DE421"), include_bipm=False)
        fit = fitter.WLSFitter(toas, models.get_model(pair.folder / "psr.par"))
        fit.fit_toas()
    assert abs(fit.model.F2.value - pair.truth.nuddot_hz_s2) < 0.01 * pair.truth.nuddot_err_hz_s2
    assert fit.resids.time_resids.std().to_value("s") == pytest.approx(pair.truth.s_meas_s, rel=1e-3)
