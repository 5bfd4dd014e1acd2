"""The electrocardiogram of the paper's appendix "Dataset", and its covariance matrix."""

import math
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz

from .._scalars import as_count, as_real

Floats = NDArray[np.float64]

RATE = 360
DURATION = 300
BASELINE_SECONDS = 0.5
CUTOFF = 45.0


def electrocardiogram(
    start: float = 0.0,
    end: float = 10.0,
    bw_window: float = BASELINE_SECONDS,
    freq_cut: float = CUTOFF,
) -> tuple[Floats, Floats]:
    """Return part of a five-minute electrocardiogram, sampled at 360 Hz.

    The whole recording x is filtered before the part is cut from it::

        signal = lowpass(x − moving_average(x))

    Parameters
    ----------
    start, end : float
        The first and last time, in seconds from 0 to 300. Each is rounded to the nearest sample,
        and both are included.
    bw_window : float
        The length in seconds of the centred moving average, which estimates the baseline's
        wander. 0 subtracts nothing.
    freq_cut : float
        The cut-off in Hz, below 180, of the low-pass: one pass of a fifth-order Butterworth
        filter. ``numpy.inf`` skips it.

    Returns
    -------
    time : ndarray
        In seconds.
    signal : ndarray
        In millivolts.

    References
    ----------
    The recording, which ships with the package, is 19:35 to 24:35 of record 208 of the MIT-BIH
    Arrhythmia Database (Moody and Mark, 2001), published by PhysioNet (Goldberger et al., 2000).

    Examples
    --------
    >>> from detkit_cy.datasets import electrocardiogram
    >>> time, signal = electrocardiogram(1.0, 2.0)
    >>> print(f"{len(time)} samples, the first {signal[0]:.4f} mV at {time[0]} s")
    361 samples, the first -0.1298 mV at 1.0 s
    """
    window = _window(start, end, "start", "end")
    signal = _filtered(as_real(bw_window, "bw_window"), as_real(freq_cut, "freq_cut"))
    return np.arange(window.start, window.stop) / RATE, signal[window].copy()


def covariance_matrix(
    size: int = 512,
    sample: int = 2,
    cor: bool = False,
    ecg_start: float = 0.0,
    ecg_end: float = 30.0,
    ecg_wrap: bool = True,
) -> Floats:
    """Return the Toeplitz covariance matrix of the electrocardiogram.

    With f the N samples of `electrocardiogram` in the window, less their mean::

        A[i, j] = κ(sample · |i − j|),    κ(k) = Σₜ f[t] f[t + k] / N

    The defaults give the positive definite matrix of the paper's "Numerical Analysis".

    Parameters
    ----------
    size : int
        The order of the matrix. The default window supports up to 2701, and the whole recording
        (``ecg_end=300``) up to 27001.
    sample : int
        The lag between neighbouring rows, in samples of 1/360 s.
    cor : bool
        Divide by the variance κ(0), which gives the correlation matrix.
    ecg_start, ecg_end : float
        The window of the recording, in seconds from 0 to 300.
    ecg_wrap : bool
        Continue f periodically, which gives lags up to N/2. Otherwise continue it with zeros,
        which gives lags up to N − 1.

    Returns
    -------
    ndarray of shape (size, size)

    Raises
    ------
    ValueError
        If the window is too short for the longest lag.

    Examples
    --------
    >>> from detkit_cy.datasets import covariance_matrix
    >>> covariance_matrix(512)[0, :3].round(6).tolist()
    [0.115516, 0.105905, 0.082714]
    """
    size, sample = as_count(size, "size", minimum=1), as_count(sample, "sample", minimum=1)
    window = _window(ecg_start, ecg_end, "ecg_start", "ecg_end")
    length = window.stop - window.start
    if length < 2:
        raise ValueError(
            f"ecg_start={ecg_start} and ecg_end={ecg_end} select one sample, which has no "
            "variance. Widen the window."
        )
    # Past half the period, a circular autocovariance only mirrors its shorter lags.
    longest = length // 2 if ecg_wrap else length - 1
    lag = (size - 1) * sample
    if lag > longest:
        seconds = math.ceil((2 * lag if ecg_wrap else lag) / RATE)
        raise ValueError(
            f"size={size} with sample={sample} needs a window of {seconds} s, but ecg_start="
            f"{ecg_start} to ecg_end={ecg_end} supports only size <= {longest // sample + 1}. "
            f"Widen the window (the recording lasts {DURATION} s), or lower size or sample."
        )
    signal = _filtered(BASELINE_SECONDS, CUTOFF)[window]
    period = length if ecg_wrap else 2 * length
    power = np.abs(np.fft.rfft(signal - signal.mean(), period)) ** 2
    column = np.fft.irfft(power, period)[: lag + 1 : sample] / length
    matrix: Floats = toeplitz(column / column[0] if cor else column)
    return matrix


def _window(start: float, end: float, start_name: str, end_name: str) -> slice:
    start, end = as_real(start, start_name), as_real(end, end_name)
    if not 0 <= start <= end <= DURATION:
        raise ValueError(
            f"{start_name}={start} to {end_name}={end} is not a part of the recording. "
            f"Pass seconds with 0 <= {start_name} <= {end_name} <= {DURATION}."
        )
    first, last = (min(round(time * RATE), DURATION * RATE - 1) for time in (start, end))
    return slice(first, last + 1)


def _filtered(bw_window: float, freq_cut: float) -> Floats:
    """Return the whole recording, in millivolts, after both filters."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import butter, sosfilt

    if bw_window != 0 and not 2 / RATE <= bw_window <= DURATION:
        raise ValueError(
            f"bw_window is {bw_window} s, but a moving average must span from two samples "
            f"(2/{RATE} s) to the whole {DURATION} s. Pass 0 to keep the baseline."
        )
    if freq_cut != math.inf and not 0 < freq_cut < RATE / 2:
        raise ValueError(
            f"freq_cut is {freq_cut} Hz, but it must lie between 0 and the Nyquist frequency, "
            f"{RATE // 2} Hz. Pass numpy.inf for no low-pass filter."
        )
    with (files("detkit_cy.datasets") / "ecg.npz").open("rb") as file:
        signal: Floats = (np.load(file)["ecg"] - 1024.0) / 200
    if bw_window:
        signal -= uniform_filter1d(signal, round(bw_window * RATE), mode="constant")
    if freq_cut != math.inf:
        signal = sosfilt(butter(5, freq_cut, fs=RATE, output="sos"), signal)
    return signal
