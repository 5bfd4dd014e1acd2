import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from detkit_cy.datasets import covariance_matrix, electrocardiogram


def test_unfiltered_recording_has_the_published_moments():
    time, signal = electrocardiogram(0, 300, bw_window=0, freq_cut=np.inf)
    assert len(time) == len(signal) == 108_000
    assert signal.mean() == pytest.approx(-0.16510875, abs=1e-8)
    assert signal.std() == pytest.approx(0.5992474, abs=1e-7)


def test_a_window_is_cut_after_filtering_and_includes_both_ends():
    time, signal = electrocardiogram(1.001, 1.999)
    assert_allclose(time, np.linspace(1, 2, 361))
    assert_array_equal(signal, electrocardiogram()[1][360:721])


def test_baseline_is_a_centred_moving_average():
    _, raw = electrocardiogram(bw_window=0, freq_cut=np.inf)
    _, signal = electrocardiogram(bw_window=1, freq_cut=np.inf)
    assert signal[1000] == pytest.approx(raw[1000] - raw[820:1180].mean(), abs=1e-12)


def test_low_pass_halves_the_power_at_the_cutoff():
    raw, signal = (electrocardiogram(0, 300, freq_cut=cut)[1] for cut in (np.inf, 20))
    near = np.abs(np.fft.rfftfreq(len(raw), 1 / 360) - 20) < 0.02
    before, after = (np.sum(np.abs(np.fft.rfft(x)[near]) ** 2) for x in (raw, signal))
    assert after / before == pytest.approx(0.5, abs=0.01)


def test_default_matrix_is_the_papers():
    A = covariance_matrix()
    eigenvalues = np.linalg.eigvalsh(A)
    assert A.shape == (512, 512)
    assert_allclose(A[0, :3], [0.11551622, 0.10590461, 0.08271446], atol=5e-9, rtol=0)
    assert_allclose(eigenvalues[[0, -1]], [2.78e-7, 2.665], rtol=2e-3)
    assert np.log(eigenvalues).sum() == pytest.approx(-3486.44355, abs=5e-6)


@pytest.mark.parametrize(("wrap", "size"), [(True, 61), (False, 121)])
def test_matrix_against_direct_sums_up_to_the_longest_lag(wrap, size):
    _, f = electrocardiogram(2, 3)
    f -= f.mean()
    continued = np.concatenate([f, f * wrap])
    kappa = np.array([f @ continued[k : k + len(f)] / len(f) for k in range(len(f))])
    expected = kappa[3 * np.abs(np.subtract.outer(range(size), range(size)))]
    window = {"ecg_start": 2, "ecg_end": 3, "ecg_wrap": wrap}
    assert_allclose(covariance_matrix(size, 3, **window), expected, atol=1e-15)
    assert_allclose(covariance_matrix(size, 3, True, **window), expected / kappa[0], atol=1e-14)
    with pytest.raises(ValueError, match=f"size <= {size}"):
        covariance_matrix(size + 1, 3, **window)


def test_the_window_that_the_error_asks_for_is_enough():
    with pytest.raises(ValueError, match="needs a window of 56 s"):
        covariance_matrix(101, sample=100)
    assert np.linalg.eigvalsh(covariance_matrix(101, sample=100, ecg_end=56))[0] > 0


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (electrocardiogram, {"start": -1}, ValueError, "0 <= start <= end <= 300"),
        (electrocardiogram, {"start": 11}, ValueError, "0 <= start <= end <= 300"),
        (electrocardiogram, {"end": 301}, ValueError, "0 <= start <= end <= 300"),
        (electrocardiogram, {"end": np.nan}, ValueError, "end is NaN"),
        (electrocardiogram, {"end": None}, TypeError, "end must be a real number"),
        (electrocardiogram, {"bw_window": 1e-3}, ValueError, "bw_window"),
        (electrocardiogram, {"freq_cut": 180}, ValueError, "Nyquist"),
        (covariance_matrix, {"size": 2702}, ValueError, "size <= 2701"),
        (covariance_matrix, {"sample": 0}, ValueError, "sample is 0"),
        (covariance_matrix, {"size": 1, "ecg_end": 0}, ValueError, "one sample"),
        (covariance_matrix, {"ecg_end": 400}, ValueError, "ecg_end <= 300"),
    ],
)
def test_bad_arguments(function, options, error, message):
    with pytest.raises(error, match=message):
        function(**options)
