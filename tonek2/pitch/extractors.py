"""The public name of the lhotse extractors. Importing it registers them."""

from tonek2.features.extractors import (
    FbankPitch,
    FbankPitchConfig,
    MfccPitch,
    MfccPitchConfig,
    Pitch,
    PitchConfig,
    clear_padding,
)

__all__ = [
    "FbankPitch",
    "FbankPitchConfig",
    "MfccPitch",
    "MfccPitchConfig",
    "Pitch",
    "PitchConfig",
    "clear_padding",
]
