"""`tonek2 transcribe` against faster-whisper small on a long recording, and its memory.

usage: python benchmarks/transcribe.py [DATA_DIR] WORK_DIR EXP_DIR [MINUTES...]

EXP_DIR is the recipe's, with its large system. The recording and the peer are those of
long_recording.py. For memory, the recording is cut or repeated to each of MINUTES.
"""

import sys
from pathlib import Path

import measure
from data_directory import data_and_rest
from long_recording import join_clips, of_length, transcribe, write_srt

import tonek2


def main(data: Path, work: Path, exp_dir: str, lengths: list[int]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    recording, reference = work / "recording.wav", work / "reference.txt"
    theirs, ours = work / "faster-whisper.srt", work / "transcribed.srt"
    join_clips(data, recording, reference)
    cues, peer = transcribe(recording, work)
    write_srt(theirs, cues)
    own = measure.tonek2("transcribe", "--exp-dir", exp_dir, recording, "--out", ours)

    print("| | CER % | CPU s | peak MB |\n| --- | --- | --- | --- |")
    for name, subtitles, cost in [("faster-whisper", theirs, peer), ("`transcribe`", ours, own)]:
        cer = tonek2.score_texts(reference, subtitles).cer
        print(f"| {name} | {cer:.2f} | {cost.seconds:.0f} | {cost.megabytes:.0f} |")
    print(f"\nIt takes {own.seconds / peer.seconds:.2f} of the time", flush=True)
    for minutes in lengths:
        audio, _ = of_length(minutes, recording, cues)
        cost = measure.tonek2("transcribe", "--exp-dir", exp_dir, audio)
        print(f"{minutes} minutes: {cost.megabytes:.0f} MB, {cost.seconds:.0f} s", flush=True)


if __name__ == "__main__":
    data, (work, exp_dir, *minutes) = data_and_rest(sys.argv[1:])
    main(data, Path(work), exp_dir, list(map(int, minutes)))
