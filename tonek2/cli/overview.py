"""The list in ``tonek2 --help``: commands by their use, each with a summary and an example."""

from typing import NamedTuple

import click

from tonek2.cli.common import Group


class CommandSummary(NamedTuple):
    summary: str  # of up to 58 characters, so that its line fits 80 columns
    example: str  # what follows the command's name


EVERYDAY = {
    "correct": CommandSummary(
        "Mend a transcript or subtitles by listening to the audio.",
        "talk.m4a talk.srt --out corrected.srt",
    ),
    "tones": CommandSummary(
        "Say which tones were spoken, and which look wrong.", "word.wav --text 你好"
    ),
    "align": CommandSummary(
        "Find the time of each word and syllable.", "--data clips --out aligned"
    ),
    "score": CommandSummary("Count a transcript's character errors.", "truth.srt corrected.srt"),
    "pitch": CommandSummary("Print a recording's pitch every 10 ms.", "talk.m4a"),
    "example": CommandSummary("Write a recording and subtitles to try 'correct' on.", "demo"),
}
_WITH_A_RECOGNISER = {
    "rescore": CommandSummary(
        "Choose better from n-best lists or lattices.",
        "--data data/test --lattices nbest.jsonl --out rescored",
    ),
    "tune": CommandSummary(
        "Find the weights that suit your recogniser.",
        "--data data/dev --lattices nbest.jsonl --out weights.json",
    ),
    "train": CommandSummary(
        "Train or fine-tune a tone model on your own speech.",
        "--data data/train --fine-tune shipped --out mine.safetensors",
    ),
    "report": CommandSummary(
        "Describe a rescoring run in one HTML page.", "rescored --out report.html"
    ),
    "inspect": CommandSummary(
        "Say what a model is, and draw the tones that it learned.",
        "shipped-backoff --word 中国 --out tones.html",
    ),
    "lattice": CommandSummary(
        "Convert lattices, or print their best paths.", "best-path lat.1.gz --words words.txt"
    ),
    "lhotse": CommandSummary(
        "Run lhotse, with our pitch features and corpora.",
        "feat write-default-config -f tonek2-fbank-pitch config.yaml",
    ),
}
_KALDI = {
    "kaldi-steps": CommandSummary("Copy our two steps into a Kaldi recipe.", "local/kaldi"),
    "join-jobs": CommandSummary(
        "Make a decode directory of rescoring's jobs.", "--data data/test --num-jobs 3 decode_tone"
    ),
}
_INSTALLATION = {
    "doctor": CommandSummary("Check the installation, and say how to mend it.", ""),
    "install-k2": CommandSummary("Add k2, which the recipes need, to this environment.", ""),
}
_RECIPES = {
    "recipe": CommandSummary(
        "Train a whole recogniser from a corpus.", "mandarin-tone --exp-dir exp"
    ),
    "transcribe": CommandSummary(
        "Recognise new speech with that recogniser.", "--exp-dir exp talk.wav"
    ),
    "show-results": CommandSummary("Print an experiment's error rates.", "exp"),
}
_STAGES = {
    "download-data": CommandSummary("Fetch a corpus.", "--corpus thchs30 --out download"),
    "prepare-data": CommandSummary(
        "Write a corpus's manifests.", "--corpus thchs30 --corpus-dir download --out corpus"
    ),
    "prepare-dict": CommandSummary(
        "Choose a vocabulary and its readings.", "--data data/train --out lang"
    ),
    "prepare-lang": CommandSummary(
        "Make a lang directory from a lexicon.", "--lexicon lang/lexicon.txt --out lang"
    ),
    "train-lm": CommandSummary(
        "Train an n-gram language model.", "--text lang/lm_text.txt --out lm.arpa"
    ),
    "make-fbank-pitch": CommandSummary(
        "Store filter bank and pitch features.", "--data data/train --out features"
    ),
    "train-mono": CommandSummary(
        "Train a monophone HMM-GMM.",
        "--data features/cuts_train.jsonl.gz --lang lang --out gmm.safetensors",
    ),
    "align-si": CommandSummary(
        "Align the training data with it.",
        "--data data/train --model gmm.safetensors --lang lang --out ali",
    ),
    "mkgraph": CommandSummary(
        "Compile a decoding graph.", "--lang lang --arpa lm.arpa --out LG.safetensors"
    ),
    "decode": CommandSummary(
        "Decode to word lattices.",
        "--data data/test --model gmm.safetensors --lang lang --graph LG.safetensors --out decoded",
    ),
    "perturb-data": CommandSummary(
        "Store the speech at other speeds and in other voices.", "--data data/train --out augmented"
    ),
    "train-tdnn": CommandSummary(
        "Train a neural acoustic model.",
        "--data ali/cuts_train.jsonl.gz --augmented augmented --phones lang/phones.txt "
        "--out tdnn.safetensors",
    ),
    "make-frames": CommandSummary(
        "Store the frames of Whisper's encoder.", "--data data/train --out frames"
    ),
    "perturb-frames": CommandSummary(
        "Store labelled frames, as they are and altered.",
        "--data frames/cuts_train.jsonl.gz --out pieces",
    ),
    "train-large": CommandSummary(
        "Train a large scorer on them.", "--pieces pieces --out large.safetensors"
    ),
    "train-mmi": CommandSummary(
        "Make an acoustic model of it, by sequence training.",
        "--pieces pieces --model large.safetensors --out recogniser.safetensors",
    ),
}
SECTIONS = {
    "With a recording": EVERYDAY,
    "With a recogniser of your own": _WITH_A_RECOGNISER,
    "With Kaldi": _KALDI,
    "Installation": _INSTALLATION,
    "Recipes (these need k2)": _RECIPES,
    "The recipes' stages": _STAGES,
}
ENTRIES = {name: entry for section in SECTIONS.values() for name, entry in section.items()}


def example_of(name: str) -> str:
    return f"tonek2 {name} {ENTRIES[name].example}".rstrip()


class Overview(Group):
    """Lists its commands by `SECTIONS`, and ends the help of each with its example."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        super().add_command(cmd, name)
        has_its_own = f"tonek2 {cmd.name} " in (cmd.help or "")
        if cmd.name in ENTRIES and not has_its_own:
            cmd.epilog = f"\b\nExample:\n  {example_of(cmd.name)}"

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, ENTRIES))
        for title, section in SECTIONS.items():
            with formatter.section(title):
                indent = " " * formatter.current_indent
                for name in filter(self.commands.__contains__, section):
                    formatter.write(f"{indent}{name:{width}}  {section[name].summary}\n")
                    if section is EVERYDAY:
                        formatter.write(f"{indent}    {example_of(name)}\n")
