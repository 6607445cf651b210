"""Finding mains hum, at 50 or 60 Hz with harmonics, and subtracting it.

Audio is taken in blocks of 0.1 s. A block holds whole cycles of either mains frequency, so each
harmonic falls in one bin of its spectrum. The quiet blocks give the harmonics' amplitudes and
phases, which carry over into the speech between them. Audio with no hum is left as it is.
"""

from typing import NamedTuple

import numpy as np

from tonek2.io.kernels import float_kernel, read_only

BLOCK_SECONDS = 0.1

_MAINS_BINS = (5, 6)  # 50 and 60 Hz, as bins are 10 Hz wide
_BINS = 150  # the trackers hear nothing above 1500 Hz
_RUMBLE_BINS = 4  # nor below 40 Hz
_SECTION_BLOCKS = 100  # hum may come, go and drift, so each 10 s is judged by itself
_STREAM_BLOCKS = 30  # that a stream remembers
_CHANCE = 0.7  # two blocks of noise seldom correlate more
_MAINS_SHARE = 0.6  # of a block's power that is at the harmonics, if it holds hum alone
_REPEAT_ERROR = 0.35  # such a block differs from the next by at most this share of its power
_ABSENT = 0.4  # a block with under this share of the hum's power cannot hold it
_PADDING = 1e-4  # and one with under this share is silence that was added later
_MAX_ABSENT = 0.3  # the share of the other blocks that hum may be absent from
_TONE_SHARE = 0.9  # of the hum's power
_HIGHEST_BUZZ = 3  # as a harmonic's number
_UNDER_SPEECH = 4.0  # times the hum's power, in at least
_SPEECH_BLOCKS = 5  # this many blocks, which a knock does not fill
_DECAY = 0.6  # of a block's say in the hum, for each block that it lies away
_MASKING = 0.1  # the amplitude of the noise that is added, as a share of the hum's
_FIRST_MASKING = 0.25  # while one block is all there is, so that the drift is unknown


class _Hum(NamedTuple):
    """Attributes:
    mains_bin: 5 or 6.
    drift: the radians that the fundamental gains in a block on its nominal frequency.
    power: the sum of the harmonics' squared amplitudes.
    """

    mains_bin: int
    drift: float
    power: float


def remove_hum(samples: np.ndarray, rate: int) -> np.ndarray:
    """(n,) float32 samples without their hum: the same array, if they have none.

    Args:
        samples: (n,) float32.
        rate: of the samples, in Hz.
    """
    size = round(BLOCK_SECONDS * rate)
    count = len(samples) // size
    sections = -(-count // _SECTION_BLOCKS)
    cleaned = samples
    for section in range(sections):
        first = count * section // sections * size
        last = count * (section + 1) // sections * size
        blocks = samples[first:last].reshape(-1, size)
        if not _may_have_hum(blocks):
            continue
        spectra = _spectra(blocks)
        if hum := _find_hum(spectra):
            if cleaned is samples:
                cleaned = samples.copy()
            # The last section also takes the part of a block that is left over.
            target = cleaned[first : last if section < sections - 1 else None]
            wanted = np.arange(-(-len(target) // size))
            waves = _hum_waves(hum, spectra, wanted, size, np.random.RandomState(section))
            target -= waves.ravel()[: len(target)]
    return cleaned


class HumCanceller:
    """`remove_hum` for a stream: each block loses the hum that the blocks before it predict.

    The first block is held back until it is whole, and predicts itself. No later sample waits.
    """

    def __init__(self, rate: int) -> None:
        self._size = round(BLOCK_SECONDS * rate)
        self._random = np.random.RandomState(0)
        self._spectra = np.zeros((0, _BINS), complex)  # of the latest whole blocks
        self._block = np.zeros(0, np.float32)  # the samples so far of the block under way
        self._wave = np.zeros(self._size, np.float32)  # the hum that is predicted for it

    def accept(self, samples: np.ndarray) -> np.ndarray:
        """Take (n,) float32 samples, and return those that are ready."""
        ready = [samples[:0]]
        while len(samples):
            offset = len(self._block)
            piece, samples = np.split(samples, [self._size - offset])
            self._block = np.concatenate([self._block, piece])
            is_first = not len(self._spectra)
            if not is_first:
                ready.append(piece - self._wave[offset : len(self._block)])
            if len(self._block) == self._size:
                latest = _spectra(self._block[None])
                self._spectra = np.concatenate([self._spectra, latest])[-_STREAM_BLOCKS:]
                if is_first:
                    ready.append(self._block - self._predicted(0))
                self._wave = self._predicted(len(self._spectra))
                self._block = self._block[:0]
        return np.concatenate(ready)

    def finish(self) -> np.ndarray:
        """The samples still held back, if the stream was shorter than a block."""
        held = self._block[:0] if len(self._spectra) else self._block
        self._block = self._block[:0]
        return held

    def _predicted(self, block: int) -> np.ndarray:
        if hum := _find_hum(self._spectra):
            return _hum_waves(hum, self._spectra, np.array([block]), self._size, self._random)[0]
        return np.zeros(self._size, np.float32)


def _may_have_hum(blocks: np.ndarray) -> bool:
    """Whether the quiet blocks resemble their successors. It spares most audio the spectra."""
    energy = np.empty(len(blocks))
    likeness = np.zeros(len(blocks))
    _compare_with_next(read_only(blocks), energy, likeness)
    order = energy.argsort()
    quietest = likeness[order[energy[order] > 0]][: len(blocks) // 3 + 1]
    # Chance likenesses add up as the square root of their number.
    return bool((quietest.cumsum() > _CHANCE * np.arange(1, len(quietest) + 1) ** 0.5).any())


@float_kernel
def _compare_with_next(blocks: np.ndarray, energy: np.ndarray, likeness: np.ndarray) -> None:
    """Fill in each block's energy and its correlation with the next, both without the mean."""
    size = blocks.shape[1]
    for block in range(len(blocks)):
        following = min(block + 1, len(blocks) - 1)
        total = squares = products = np.float32(0)
        for i in range(size):
            total += blocks[block, i]
            squares += blocks[block, i] * blocks[block, i]
            products += blocks[block, i] * blocks[following, i]
        energy[block] = squares - total * total / size
        likeness[block] = products - total * total / size
    for block in range(len(blocks) - 1):
        likeness[block] /= (energy[block] + energy[block + 1]) / 2 + 1e-30
    likeness[len(blocks) - 1] = 0


def _spectra(blocks: np.ndarray) -> np.ndarray:
    """(blocks, _BINS) complex amplitudes, from (blocks, samples)."""
    spectra = np.fft.rfft(blocks)[:, :_BINS] * (2 / blocks.shape[1])
    spectra[:, :_RUMBLE_BINS] = 0
    return spectra


def _harmonics(spectra: np.ndarray, fundamental_bin: int) -> np.ndarray:
    return spectra[..., fundamental_bin::fundamental_bin]


def _find_hum(spectra: np.ndarray) -> _Hum | None:
    found = [hum for mains_bin in _MAINS_BINS if (hum := _find_hum_at(mains_bin, spectra))]
    return max(found, key=lambda hum: hum.power, default=None)


def _find_hum_at(mains_bin: int, spectra: np.ndarray) -> _Hum | None:
    """A voice can rest on a harmonic too, but it is neither as steady nor as constant a floor."""
    harmonics = _harmonics(spectra, mains_bin)
    power = (abs(spectra) ** 2).sum(axis=1)
    at_mains = (abs(harmonics) ** 2).sum(axis=1)
    is_hum = at_mains > _MAINS_SHARE * power
    drift = 0.0
    if len(spectra) > 1:
        change = (abs(np.diff(harmonics, axis=0)) ** 2).sum(axis=1)
        repeats = is_hum[:-1] & is_hum[1:] & (change < _REPEAT_ERROR * at_mains[:-1])
        if not repeats.any():
            return None
        repeats &= _ABSENT * at_mains[:-1] <= at_mains[:-1][repeats].min()  # the quietest such
        is_hum = np.append(repeats, False) | np.append(False, repeats)
        # Harmonic k turns by k times the drift from one block to the next: fit that line.
        turns = (harmonics[1:][repeats] * harmonics[:-1][repeats].conj()).sum(axis=0)
        numbers = np.arange(1, len(turns) + 1)
        drift = np.average(np.angle(turns) / numbers, weights=abs(turns) * numbers**2)
    if not is_hum.any():
        return None
    hum_power = at_mains[is_hum].mean()
    absent = power < _ABSENT * hum_power
    # Harmonics 2, 4, 6... alone are just a steady tone of 100 or 120 Hz, and so on for 3, 6, 9...
    profile = (abs(spectra[is_hum]) ** 2).mean(axis=0)
    tones = [
        number
        for number in range(2, harmonics.shape[1] + 1)
        if _harmonics(profile, number * mains_bin).sum() > _TONE_SHARE * hum_power
    ]
    if tones:  # which is taken for a buzz only if it is low, never stops, and lies under speech
        louder_blocks = (power > _UNDER_SPEECH * hum_power).sum()
        if tones[-1] > _HIGHEST_BUZZ or absent[1:-1].any() or louder_blocks < _SPEECH_BLOCKS:
            return None
    elif (absent & (power > _PADDING * hum_power)).mean() > _MAX_ABSENT:
        return None
    return _Hum(mains_bin, float(drift), float(hum_power))


def _hum_waves(
    hum: _Hum, spectra: np.ndarray, wanted: np.ndarray, size: int, random: np.random.RandomState
) -> np.ndarray:
    """(wanted, size) samples to subtract from the blocks numbered `wanted`.

    Those may lie one beyond `spectra`. The samples include faint noise: what is left of the hum is
    still periodic, and would pass for a voice if nothing masked it.
    """
    power = (abs(spectra) ** 2).sum(axis=1)
    has_hum = power > _ABSENT * hum.power
    blocks = np.arange(len(spectra))
    harmonics = _harmonics(spectra, hum.mains_bin)
    turn = 1j * hum.drift * np.arange(1, harmonics.shape[1] + 1)
    # (wanted, blocks): near blocks have more say, and quiet ones far more.
    quietness = has_hum * (hum.power / np.maximum(power, hum.power)) ** 2
    weights = _DECAY ** abs(wanted[:, None] - blocks) * quietness
    weights /= weights.sum(axis=1, keepdims=True)
    amplitudes = weights @ (harmonics * np.exp(-turn * blocks[:, None]))
    amplitudes *= np.exp(turn * wanted[:, None])

    wave_spectra = np.zeros((len(wanted), _BINS), complex)
    _harmonics(wave_spectra, hum.mains_bin)[:] = amplitudes * (size / 2)
    masking = _MASKING if len(spectra) > 1 else _FIRST_MASKING
    # As dense at every rate: it is the noise in the trackers' band that masks.
    noise_level = masking * np.sqrt(hum.power / 2 * size / (2 * _BINS))
    waves = np.fft.irfft(wave_spectra, size) + random.normal(0, noise_level, (len(wanted), size))
    return (waves * has_hum[wanted.clip(max=blocks[-1]), None]).astype(np.float32)
