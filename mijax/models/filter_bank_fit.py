"""Fits filter bank common spatial patterns (Ang et al., 2012) to covariances (trial, band, channel, channel)."""

from typing import Any

import numpy as np

from mijax.models.lda import shrinkage_lda
from mijax.models.spatial_fits import contrast_filters

PAIRS, CHOSEN = 2, 4  # These are the paper's m and k.
GRID_POINTS = 512


def filter_shape(channels: int, classes: int) -> tuple[int, int]:
    """The number of contrasts, and of filters in each. Two classes need one contrast, and more need one each."""
    return 1 if classes == 2 else classes, max(2 * min(PAIRS, channels // 2), 1)


def power_shares(x: Any, filters: Any) -> Any:
    """Each filter's share of the power in its band and contrast, as (trial, contrast, band, filter).

    The filters are (contrast, band, channel, filter). A single one has no others to share with, and gives its power.
    """
    powers = (x[:, None] @ filters * filters).sum(-2)
    return powers / powers.sum(-1, keepdims=True) if powers.shape[-1] > 1 else powers


def mutual_information(feature: np.ndarray, own: np.ndarray, shares: np.ndarray) -> float:
    """In bits, between a feature and the mask `own`, from Gaussian windows with Silverman's width on a fine grid."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.special import entr

    if not np.ptp(feature) or own.all() or not own.any():
        return 0.0
    edges = np.linspace(feature.min() - feature.std(), feature.max() + feature.std(), GRID_POINTS + 1)
    joint = np.zeros((2, GRID_POINTS))
    for row, side in zip(joint, (own, ~own), strict=True):
        width = max((4 / (3 * side.sum())) ** 0.2 * feature[side].std() / (edges[1] - edges[0]), 0.1)
        row[:] = gaussian_filter1d(np.histogram(feature[side], edges, weights=shares[side])[0].astype(float), width)
    joint /= joint.sum()
    return float(entr(joint.sum(0)).sum() + entr(joint.sum(1)).sum() - entr(joint).sum()) / np.log(2)


def fit_filter_bank(x: np.ndarray, labels: np.ndarray, classes: int, shares: np.ndarray) -> dict[str, np.ndarray]:
    """The classifier has a weight for every feature, which is 0 for those that were not chosen."""
    contrasts, count = filter_shape(x.shape[2], classes)
    ends = [*range(count // 2), *range(-(count - count // 2), 0)]  # A filter's partner lies as far from the other end.
    filters = np.array(
        [[contrast_filters(band, labels, code)[1][:, ends] for band in x.swapaxes(0, 1)] for code in range(contrasts)]
    )
    features = np.log(power_shares(x, filters))
    chosen = np.zeros(features.shape[1:], bool)
    for code in range(contrasts):
        information = [mutual_information(f, labels == code, shares) for f in features[:, code].reshape(len(x), -1).T]
        chosen[code].flat[np.argsort(information)[-CHOSEN:]] = True
    chosen |= chosen[..., ::-1]
    head, kernel = shrinkage_lda(features[:, chosen], labels, classes, shares), np.zeros((chosen.size, classes), "f4")
    kernel[chosen.ravel()] = head["head/kernel"]
    return head | {"filters": filters.astype(np.float32), "head/kernel": kernel}
