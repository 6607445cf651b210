"""A bank of diagonal Gaussian mixtures: the one GMM that HMM states and tone models share."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from tonek2.io.kernels import kernel
from tonek2.io.stored import Arrays

_BLOCK = 1 << 21  # values at a time, so that long inputs take bounded memory
_MIN_OCCUPANCY = 3.0  # examples; a Gaussian with fewer is dropped
_EM_STEPS_A_SPLIT = 8
_NEGLIGIBLE = -30  # in log likelihood below the best Gaussian; a floor avoids exp's slow path
_SPLIT_DISTANCE = 0.2  # standard deviations, as in HTK


@dataclass
class GaussianMixtures:
    """K mixtures padded to M components of D dimensions. Unused components have weight 0."""

    weights: torch.Tensor  # (K, M)
    means: torch.Tensor  # (K, M, D)
    variances: torch.Tensor  # (K, M, D)

    @classmethod
    def flat(cls, count: int, components: int, data: torch.Tensor) -> "GaussianMixtures":
        """Mixtures that all have one Gaussian, with the mean and variance of the (N, D) `data`."""
        weights = torch.zeros(count, components)
        weights[:, 0] = 1
        variance = data.var(0, unbiased=False).clamp(min=1e-6)
        return cls(weights, *(x.repeat(count, components, 1) for x in (data.mean(0), variance)))

    @classmethod
    def fit(
        cls, data: torch.Tensor, mixture: torch.Tensor, sizes: torch.Tensor, floor: torch.Tensor
    ) -> "GaussianMixtures":
        """Train by doubling the Gaussians, with EM after each split.

        Args:
            data: (N, D).
            mixture: (N,) the mixture that each row belongs to.
            sizes: (K,) the Gaussians that each mixture is to have.
            floor: the least variance: one number, or (D,).
        """
        bank = cls.flat(len(sizes), int(sizes.max()), data)
        bank.update(data, mixture, floor)
        size = 1
        while size < sizes.max():
            growing = (sizes > size)[mixture]
            size *= 2
            bank.split(sizes.clamp(max=size))
            for _ in range(_EM_STEPS_A_SPLIT):
                bank.update(data[growing], mixture[growing], floor)
        return bank

    def paired_form(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A snapshot for `score_paired`.

        Returns:
            (K, M) each weighted Gaussian's log density at its mean, (K, M, D) the means, and
            (K, M, D) half the inverse variances.
        """
        peaks = self.weights.log() - 0.5 * (2 * math.pi * self.variances).log().sum(2)
        return peaks.numpy(), self.means.numpy().copy(), (0.5 / self.variances).numpy()

    def score_all(self, data: torch.Tensor, mixtures: torch.Tensor | None = None) -> torch.Tensor:
        """(N, K) log likelihoods of every row under every mixture, or under those chosen."""
        linear, offsets = self._linear_form(
            torch.arange(len(self.weights)) if mixtures is None else mixtures
        )
        count, size = offsets.shape
        # Components before mixtures, so that the sums below run over whole rows of mixtures.
        matrix = linear.transpose(0, 1).flatten(0, 1)
        bias = offsets.T.flatten()
        blocks = []
        for part in data.split(max(1, _BLOCK // 8 // len(bias))):
            joint = torch.addmm(bias, _expanded(part), matrix.T).view(len(part), size, count)
            peak = joint.amax(1, keepdim=True)
            blocks.append(
                joint.sub_(peak).clamp_(min=_NEGLIGIBLE).exp_().sum(1).log_() + peak[:, 0]
            )
        return torch.cat(blocks)

    def update(
        self,
        data: torch.Tensor,
        mixture: torch.Tensor,
        floor: torch.Tensor,
        occupancy: torch.Tensor | None = None,
        rows: torch.Tensor | None = None,
    ) -> float:
        """One EM step, in place. Returns the mean log likelihood before it.

        Observation i is ``data[rows[i]]``, and counts ``occupancy[i]`` times for ``mixture[i]``.
        """
        occupancy = torch.ones(len(mixture)) if occupancy is None else occupancy
        order = torch.from_numpy(np.argsort(mixture.numpy(), kind="stable"))
        used, counts = mixture[order].unique_consecutive(return_counts=True)
        linear, offsets = self._linear_form(used)
        total = 0.0
        groups = zip(used.tolist(), order.split(counts.tolist()), strict=True)
        for i, (k, members) in enumerate(groups):
            observed = _expanded(data.index_select(0, members if rows is None else rows[members]))
            joint = torch.addmm(offsets[i, :, None], linear[i], observed.T)  # (M, members)
            peak = joint.amax(0)
            posterior = (joint - peak).clamp_(min=_NEGLIGIBLE).exp_() * (
                self.weights[k, :, None] > 0
            )
            norm = posterior.sum(0)
            weight = occupancy[members]
            total += float((norm.log() + peak) @ weight)
            posterior *= weight / norm
            mass = posterior.sum(1)
            kept = mass >= _MIN_OCCUPANCY
            if kept.any():
                squares, means = (posterior[kept] @ observed / mass[kept, None]).chunk(2, 1)
                self.means[k, kept] = means
                self.variances[k, kept] = torch.maximum(squares - means**2, floor)
                self.weights[k] = mass * kept / mass[kept].sum()
        return total / float(occupancy.sum())

    def split(self, sizes: torch.Tensor) -> None:
        """Split the heaviest Gaussians, in place, until mixture k has ``sizes[k]``."""
        sizes = sizes.clamp(max=self.weights.shape[1])
        while len(k := torch.nonzero((self.weights > 0).sum(1) < sizes)[:, 0]):
            old = self.weights[k].argmax(1)
            new = self.weights[k].argmin(1)  # an unused place
            step = _SPLIT_DISTANCE * self.variances[k, old].sqrt()
            self.weights[k, old] /= 2
            self.weights[k, new] = self.weights[k, old]
            self.variances[k, new] = self.variances[k, old]
            self.means[k, new] = self.means[k, old] + step
            self.means[k, old] -= step

    def arrays(self, prefix: str) -> Arrays:
        return {f"{prefix}.{name}": value.numpy() for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> "GaussianMixtures":
        names = ("weights", "means", "variances")
        weights, means, variances = (torch.tensor(arrays[f"{prefix}.{n}"]).float() for n in names)
        fitting = (
            means.ndim == 3 and means.shape == variances.shape and means.shape[:2] == weights.shape
        )
        if not (fitting and (variances > 0).all() and (weights >= 0).all()):
            raise ValueError(f"'{prefix}' is not a set of Gaussian mixtures")
        return cls(weights, means, variances)

    def _linear_form(self, mixtures: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """A Gaussian's log density is linear in [x², x]: (K, M, 2D) factors, (K, M) offsets."""
        weights = self.weights[mixtures]
        means = self.means[mixtures]
        variances = self.variances[mixtures]
        spread = (means**2 / variances + variances.log() + math.log(2 * math.pi)).sum(2)
        offsets = (weights.log() - 0.5 * spread).clamp(min=-1e30)
        return torch.cat([-0.5 / variances, means / variances], 2), offsets


@kernel
def score_paired(
    data: np.ndarray,
    mixture: np.ndarray,
    peaks: np.ndarray,
    means: np.ndarray,
    half_precisions: np.ndarray,
) -> np.ndarray:
    """(N,) log likelihoods of each row of the (N, D) `data` under its own (N,) `mixture`.

    The other arguments are from `GaussianMixtures.paired_form`.
    """
    scores = np.empty(len(data))
    joint = np.empty(peaks.shape[1])
    for row, k in enumerate(mixture):
        best = -1e30
        for m in range(len(joint)):
            joint[m] = peaks[k, m]
            if peaks[k, m] == -np.inf:  # unused
                continue
            for d in range(data.shape[1]):
                joint[m] -= (data[row, d] - means[k, m, d]) ** 2 * half_precisions[k, m, d]
            best = max(best, joint[m])
        total = 0.0
        for m in range(len(joint)):
            if joint[m] > best - 20:  # the rest would add nothing
                total += np.exp(joint[m] - best)
        scores[row] = best + np.log(max(total, 1.0))
    return scores


def _expanded(data: torch.Tensor) -> torch.Tensor:
    """(N, D) -> (N, 2D): the [x², x] that `_linear_form` multiplies."""
    return torch.cat([data * data, data], 1)
