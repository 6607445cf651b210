"""Version 1 of our RAPT. Models were trained on this track, so nothing here may change.

It measures each frame against the loudest one nearby, so a knock can unvoice quiet speech, and it
takes mains hum for a voice.
"""

import numpy as np

from tonek2.pitch.best_tracks import PitchSearch, decide_voicing, nearby_peak
from tonek2.pitch.candidates import CandidateFinder, Settings
from tonek2.pitch.track import PitchTrack

_SETTINGS = Settings(
    coarse_cutoff=500.0,
    fine_cutoff=1300.0,
    coarse_window=0.019,
    fine_window=0.009,
    window_step=32,
    fine_share=0.45,
    expand_peaks=False,
)
_PEAK_DECAY = 0.02  # dB a frame
_SILENCE = -100.0  # dB
_QUIET = -14.0  # dB from the peak, at which a frame's rewards are halved
_LAG_WEIGHT = 0.35
_BINS_PER_OCTAVE = 24
_OCTAVE_COST = 0.6
_LOUD_ENOUGH = -11.5  # dB from the peak; a louder frame is no more likely to be voiced
_SWITCH_COST = 1.4


def rapt_v1(samples: np.ndarray, rate: int, min_f0: float, max_f0: float) -> PitchTrack:
    """Track a whole recording, as models that store "rapt-v1" expect.

    Args:
        samples: (n,) float32.
        rate: of the samples, in Hz.
        min_f0: the lowest pitch that is looked for, in Hz.
        max_f0: the highest, in Hz.
    """
    f0, heights, level = CandidateFinder(rate, min_f0, max_f0, _SETTINGS).in_whole(samples)
    level = level - np.maximum(nearby_peak(level, _PEAK_DECAY), _SILENCE)
    loudness = 1 / (1 + np.exp(0.23 * (_QUIET - level)))
    rewards = heights * (1 - _LAG_WEIGHT * min_f0 / f0) * loudness[:, None]

    search = PitchSearch(min_f0, max_f0, _BINS_PER_OCTAVE, _OCTAVE_COST)
    bins = search.bins(f0)
    slots = search.best_slots(bins, rewards, search.advance(bins, rewards))

    found = slots >= 0
    chosen = (np.arange(len(slots)), slots)
    log_odds = 6.5 * heights[chosen] * found + 0.2 * np.minimum(level, _LOUD_ENOUGH) - 0.6
    return decide_voicing(f0[chosen], log_odds, found, _SWITCH_COST)
