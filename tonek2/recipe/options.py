"""The recipe's options. Each can be set in a YAML file or as a flag; this module stays light."""

from dataclasses import dataclass, field, fields
from typing import Any

from tonek2.errors import InputError
from tonek2.io.files import PathLike
from tonek2.io.text import read_text


def _option(default: Any, text: str, path: bool = False) -> Any:
    return field(default=default, metadata={"help": text, "path": path})


@dataclass(frozen=True)
class Options:
    corpus: str = _option(
        "synthetic", "synthetic, commonvoice, thchs30, aishell, aishell3 or kaldi."
    )
    corpus_dir: str = _option("", "Where the corpus is.", path=True)
    download: bool = _option(False, "Fetch thchs30, aishell or aishell3 into --corpus-dir first.")
    lm_text: str = _option("", "Extra language model text, one sentence a line.", path=True)
    arpa: str = _option("", "Your own ARPA model, in place of one trained here.", path=True)
    pinyin_overrides: str = _option(
        "", "Lines of 'word pinyin ...' that replace our readings.", path=True
    )
    vocabulary: int = _option(40_000, "How many words of two or more characters to keep.")
    lm_order: int = _option(3, "The n-gram order.")
    lm_prune: float = _option(1e-6, "The entropy pruning threshold; 0 for none.")
    units: str = _option("initial-final", "initial-final or phoneme.")
    tracker: str = _option("rapt", "rapt, praat or kaldi.")
    gaussians: int = _option(16, "Gaussians an HMM state.")
    gmm_pitch_weight: float = _option(0.0, "The weight of the HMM-GMM's normalised F0 stream.")
    baum_welch: bool = _option(False, "Train the HMM-GMM on posteriors, not best paths.")
    beam: float = _option(13.0, "The search beam.")
    lattice_beam: float = _option(7.0, "The lattice beam.")
    max_active: int = _option(2000, "The most states that stay active in a frame.")
    boundary_candidates: bool = _option(False, "Let syllables begin only at prosodic boundaries.")
    phrase_final: float = _option(0.0, "No word runs past a syllable this many deviations long.")
    class_bigram: bool = _option(False, "Decode with a bigram on words' last and first characters.")
    tdnn_epochs: int = _option(24, "Passes over the corpus for the neural acoustic model.")
    scorer_epochs: int = _option(28, "Passes over the corpus for the neural scorer.")
    device: str = _option("cpu", "The torch device for neural training.")
    seed: int = _option(0, "The seed for augmentation and neural training.")


def load_options(config: PathLike | None, flags: dict[str, Any]) -> Options:
    """Flags beat the config file, which beats the defaults."""
    import yaml

    try:
        settings = (yaml.safe_load(read_text(config)) if config else None) or {}
        types: dict[str, Any] = {item.name: type(item.default) for item in fields(Options)}
        chosen = {
            name.replace("-", "_"): value for name, value in settings.items() if value is not None
        }
        chosen = {name: types[name](value) for name, value in chosen.items()}
    except KeyError as error:
        raise InputError(f"{config}: {error} is not an option of the recipe") from None
    except InputError:
        raise
    except (yaml.YAMLError, AttributeError, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{config}: expected lines of 'option: value' ({cause})") from error
    return Options(**(chosen | {name: value for name, value in flags.items() if value is not None}))
