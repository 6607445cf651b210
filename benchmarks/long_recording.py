"""`tonek2 correct` on a long recording and faster-whisper's subtitles for it.

usage: python benchmarks/long_recording.py [DATA_DIR] WORK_DIR [OPTIONS OF tonek2 correct]

The recording is s0252's test clips, joined. faster-whisper small transcribes it with its default
settings, in int8. Times are CPU seconds of a whole process on one core, loading included. For
memory, the recording and its subtitles are cut or repeated to 10 and to 100 minutes.

faster-whisper runs only if WORK_DIR lacks its subtitles, so give an empty one to time both in the
same run.
"""

import itertools
import json
import sys
from pathlib import Path

import measure
import soundfile
from data_directory import data_and_rest

import tonek2
from tonek2.corpus.data import read_data
from tonek2.io.audio import SAMPLE_RATE, resample

MINUTES = (10, 100)
TRANSCRIBE = """
import json, sys
from faster_whisper import WhisperModel
model, audio, out = sys.argv[1:]
segments, _ = WhisperModel(model, "cpu", compute_type="int8", cpu_threads=1).transcribe(audio, "zh")
cues = [(segment.start, segment.end, segment.text.strip()) for segment in segments]
with open(out, "w") as stream:
    json.dump(cues, stream)
"""


def join_clips(data: Path, recording: Path, reference: Path) -> None:
    utterances = read_data(data / "voices/s0252/test").values()
    with soundfile.SoundFile(recording, "w", SAMPLE_RATE, 1) as joined:
        for utterance in utterances:
            joined.write(resample(*utterance.samples()))
    lines = ("".join(utterance.text.split()) + "\n" for utterance in utterances)
    reference.write_text("".join(lines), "utf-8")


def transcribe(recording: Path, work: Path) -> tuple[list, measure.Cost]:
    """faster-whisper's (start, end, text) of each cue, and what they cost."""
    model, cues, cost = work / "whisper-small", work / "cues.json", work / "cost.json"
    if not model.exists():
        converter = ["-m", "ctranslate2.converters.transformers", "--quantization", "int8"]
        source = ["--model", "openai/whisper-small", "--copy_files", "tokenizer.json"]
        measure.python(*converter, *source, "--output_dir", model)
    if not cost.exists():
        cost.write_text(json.dumps(measure.python("-c", TRANSCRIBE, model, recording, cues)))
    return json.loads(cues.read_text()), measure.Cost(*json.loads(cost.read_text()))


def write_srt(path: Path, cues: list) -> None:
    def clock(seconds: float) -> str:
        minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
        whole, part = divmod(milliseconds, 1000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{whole:02},{part:03}"

    blocks = (
        f"{number}\n{clock(start)} --> {clock(end)}\n{text}\n\n"
        for number, (start, end, text) in enumerate(cues, 1)
    )
    path.write_text("".join(blocks), "utf-8")


def of_length(minutes: int, recording: Path, cues: list) -> tuple[Path, Path]:
    """The recording and its subtitles, cut or repeated."""
    samples, rate = soundfile.read(recording, dtype="int16")
    audio = recording.with_name(f"{minutes}-minutes.wav")
    repeated = []
    with soundfile.SoundFile(audio, "w", rate, 1) as output:
        for offset in range(0, 60 * minutes * rate, len(samples)):
            output.write(samples[: 60 * minutes * rate - offset])
            repeated += [(a + offset / rate, b + offset / rate, text) for a, b, text in cues]
    kept = itertools.takewhile(lambda cue: cue[1] <= 60 * minutes, repeated)
    write_srt(audio.with_suffix(".srt"), list(kept))
    return audio, audio.with_suffix(".srt")


def main(data: Path, work: Path, options: list[str]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    recording, reference = work / "recording.wav", work / "reference.txt"
    before, after = work / "faster-whisper.srt", work / "corrected.srt"
    join_clips(data, recording, reference)
    cues, peer = transcribe(recording, work)
    write_srt(before, cues)
    ours = measure.tonek2("correct", recording, before, "--out", after, *options)
    score = tonek2.score_texts(reference, after, before)

    print(f"{soundfile.info(recording).duration / 60:.1f} minutes, {score.total} characters\n")
    print("| | errors | CER % | CPU s | peak MB |\n| --- | --- | --- | --- | --- |")
    for name, row, cost in [("faster-whisper", score.baseline, peer), ("`correct`", score, ours)]:
        cells = f"{row.errors} | {row.cer:.2f} | {cost.seconds:.0f} | {cost.megabytes:.0f}"
        print(f"| {name} | {cells} |")
    ratio = ours.seconds / peer.seconds
    print(f"\n{score.relative_gain:.1f}% fewer errors, in {ratio:.2f} of the time", flush=True)

    peaks = []
    for minutes in MINUTES:
        inputs = of_length(minutes, recording, cues)
        cost = measure.tonek2("correct", *inputs, "--out", work / "repeated.srt", *options)
        peaks.append(cost.megabytes)
        print(f"{minutes} minutes: {cost.megabytes:.0f} MB, {cost.seconds:.0f} s", flush=True)
    print(f"The longer takes {peaks[-1] / peaks[0]:.2f} times the memory")


if __name__ == "__main__":
    data, (work, *options) = data_and_rest(sys.argv[1:])
    main(data, Path(work), options)
