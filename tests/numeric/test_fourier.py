import numpy as np

from streamhawkes._numeric.fourier import Panels, octaves


def test_both_parts_of_a_transform_keep_their_digits_at_slow_waves_and_fast_ones():
    panels = Panels(lambda y: np.exp(-y), octaves(1e-20, 60), 1e-13, 1e-18)
    x = np.r_[0, np.geomspace(1e-12, 1e12, 200)]
    found, exact = panels.transform(x)[:, 0], 1 / (1 - 1j * x)
    np.testing.assert_allclose(found, exact, rtol=1e-11)
    np.testing.assert_allclose(found.imag, exact.imag, rtol=1e-11)
