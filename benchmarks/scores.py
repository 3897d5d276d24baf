"""How near estimates are to the truth, by the measures that each field's literature uses. Arrays have time first."""

import numpy as np


def signal_to_error(x: np.ndarray, truth: np.ndarray) -> float:
    """In dB."""
    return float(np.nan_to_num(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(x - truth)), nan=-np.inf))


def of_pictures(x: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """The frames' mean PSNR and SSIM, of magnitudes. The peak is the truth's brightest pixel."""
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    pairs = list(zip(np.abs(truth).astype(float), np.abs(x).astype(float), strict=True))
    peak = float(np.abs(truth).max())
    return {
        "PSNR": float(np.mean([peak_signal_noise_ratio(*pair, data_range=peak) for pair in pairs])),
        "SSIM": float(np.mean([structural_similarity(*pair, data_range=peak) for pair in pairs])),
    }


def with_spread(values: list[float] | np.ndarray, decimals: int) -> str:
    """The mean, and the standard deviation over seeds."""
    return f"{np.mean(values):.{decimals}f} ± {np.std(values, ddof=1):.{decimals}f}".replace("-", "−")
