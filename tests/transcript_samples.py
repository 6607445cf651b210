"""Two segments' texts, written as each recogniser and subtitle tool writes them."""

import json

TEXTS = ["今天的回忆到此结束", "请大家暗示交报告"]
RIGHT = ["今天的会议到此结束", "请大家按时交报告"]
TIMES = [(0.5, 2.0), (2.25, 4.0)]


def _words(text):
    return [text[start : start + 2] for start in range(0, len(text), 2)]


def _timed_words(text, start, end, size=2):
    words = _words(text) if size == 2 else list(text)
    times = [round(start + (end - start) * n / len(words), 3) for n in range(len(words) + 1)]
    return [{"word": w, "start": times[n], "end": times[n + 1]} for n, w in enumerate(words)]


def _rows(texts):
    return [(text, *times) for text, times in zip(texts, TIMES, strict=True)]


def _json(value, **options):
    return json.dumps(value, ensure_ascii=False, **options)


def srt(a, b):
    return (
        f"1\n00:00:00,500 --> 00:00:02,000\n{{\\an8}}<i>{a[:4]}</i>{a[4:]}\n\n"
        f'2\n00:00:02,250 --> 00:00:04,000 X1:0\n<font color="红">{b[:4]}\n{b[4:]}</font> \n'
    )


def bilingual_srt(a, b):
    return (
        f"0\n0:00:00.500 --> 0:00:02.000\n{a}\nThat is all for today.\n\n\n"
        f"1\n0:00:02.250 --> 0:00:04.000\n{b}\nPlease hand in your reports."
    )


def highlighted_srt(a, b):
    return (
        f"1\n00:00:00,500 --> 00:00:01,000\n[SPEAKER_00]: <u>{a[:2]}</u>{a[2:]}\n\n"
        f"2\n00:00:01,000 --> 00:00:02,000\n[SPEAKER_00]: {a[:2]}<u>{a[2:]}</u>\n\n"
        f"3\n00:00:02,250 --> 00:00:04,000\n[SPEAKER_01]: <u>{b}</u>\n\n"
    )


def spaced_srt(a, b):
    return (
        f"1\n00:00:00,500 --> 00:00:02,000\n{' '.join(a)}\n\n"
        f"2\n00:00:02,250 --> 00:00:04,000\n{' '.join(b)}\n\n"
    )


def vtt(a, b):
    return (
        f"WEBVTT - 标题\n\nSTYLE\n::cue {{ color: red }}\n\n开场\n00:00.500 --> 00:02.000 line:0\n"
        f"<v 主持人>{a[:4]}<00:01.000><c>{a[4:]}</c>\n\nNOTE 这里有回忆\n\n"
        f"结尾\n00:02.250 --> 00:04.000\n<ruby>{b[:1]}<rt>qing</rt></ruby>{b[1:]}\n"
    )


def ass(a, b):
    return (
        "[Script Info]\nTitle: 回忆\n\n[V4+ Styles]\nFormat: Name, Fontname\nStyle: 默认,黑体\n\n"
        "[Events]\n"
        "Format: Layer, Start, End, Style, Name, MarginL, MarginR, MarginV, Effect, Text\n"
        f"Dialogue: 0,0:00:02.25,0:00:04.00,默认,,0,0,0,,{b[:4]}\\N{b[4:]}\n"
        "Comment: 0,0:00:00.00,0:00:01.00,默认,,0,0,0,,回忆\n"
        "Dialogue: 0,0:00:00.00,0:00:01.00,默认,,0,0,0,,{\\p1}m 0 0 l 9 9\n"
        f"Dialogue: 0,0:00:00.50,0:00:02.00,默认,甲,0,0,0,,{{\\pos(1,2)}}{a[:4]}{{\\k20}}{a[4:]}\n"
        f"Dialogue: 1,0:00:00.50,0:00:02.00,默认,甲,0,0,0,,{{\\blur3}}{a}\n"
    )


def whisper(*texts):
    segments = [
        {"id": n, "start": start, "end": end, "text": f" {text}", "tokens": [50364, 12074]}
        | {"words": _timed_words(text, start, end)}
        for n, (text, start, end) in enumerate(_rows(texts))
    ]
    return json.dumps({"text": " ".join(texts), "segments": segments, "language": "zh"})


def faster_whisper(*texts):
    rows = [{"start": a, "end": b, "text": text, "words": None} for text, a, b in _rows(texts)]
    return _json(rows, indent=3)


def whisperx(*texts):
    segments = [
        {"start": start, "end": end, "text": text, "words": _timed_words(text, start, end, 1)}
        for text, start, end in _rows(texts)
    ]
    words = [word for segment in segments for word in segment["words"]]
    return _json({"segments": segments, "word_segments": words, "note": "回忆"})


def whisper_cpp(*texts):
    segments = [
        {"offsets": {"from": int(1000 * start), "to": int(1000 * end)}, "text": text}
        | {"tokens": [{"text": word, "id": 7} for word in ["[_BEG_]", *_words(text), "[_TT_9]"]]}
        for text, start, end in _rows(texts)
    ]
    header = {"model": {"text": {"ctx": 448}}, "result": {"language": "zh"}}
    return _json(header | {"transcription": segments}, indent="\t")


def transformers(*texts):
    chunks = [{"timestamp": [start, end], "text": text} for text, start, end in _rows(texts)]
    return _json({"text": "".join(texts), "chunks": chunks}, separators=(",", ":"))


def funasr(*texts):
    sentences = [
        {"text": text, "start": int(1000 * start), "end": int(1000 * end), "spk": 0}
        for text, start, end in _rows(texts)
    ]
    whole = {"key": "talk", "text": "，".join(texts) + "。", "raw_text": " ".join("".join(texts))}
    return _json([whole | {"sentence_info": sentences}])


def vosk(*texts):
    results = [
        {"result": _timed_words(text, start, end), "text": text}
        for text, start, end in _rows(texts)
    ]
    return "\n".join(_json(row, indent=2) for row in [{"partial": "今"}, *results])


def sherpa_log(*texts):
    results = (
        f"./d/{name}.wav\n{_json({'text': text, 'timestamps': [], 'tokens': list(text)})}\n----\n"
        for name, text in zip("ab", texts, strict=True)
    )
    return f"Creating recognizer ...\nDone!\n\n{''.join(results)}num threads: 2\n"


def tsv(a, b):
    return f"start\tend\ttext\n500\t2000\t{a}\n2250\t4000\t{b}\n"


def csv(a, b):
    return f'start,end,text\n500,2000," {a}"\n2250,4000,"{b}"\n'


def printed(a, b):
    return f"Detected language: Chinese\n[00:00.500 --> 00:02.000]  {a}\n[2.25s -> 4.00s] {b}\n"


def named(a, b):
    return f"a {a}\nb\t<|zh|>{b}\n"


def plain(a, b):
    return f"  {a}\n\n{b}"


def ttml(a, b):
    return (
        f'<tt><head>回忆</head><p begin="0.5s" end="2s">{a[:4]}<br/>{a[4:]}</p>'
        f'<p begin="00:00:02.25" end="00:00:04">\n  <span>{b}</span>\n</p></tt>'
    )


def sbv(a, b):
    return f"0:00:00.500,0:00:02.000\n{a}\n\n0:00:02.250,0:00:04.000\n{b}\n"


def markdown(a, b):
    return f"**回忆**：{a}\n\n**主持人：** {b}\n"


def by_name(a, b):
    return _json({"a.wav": a, "b.wav": b})


def bare_list(a, b):
    return _json([[0.5, 2.0, a], [2.25, 4.0, b]])


def json_in_json(*texts):
    return _json(
        {"lattice": [{"best": _json({"ws": [{"w": w} for w in _words(x)]})} for x in texts]}
    )


def summed_up(*texts):
    rows = [{"text": text, "start": start, "end": end} for text, start, end in _rows(texts)]
    return "\n".join(map(_json, [*rows, {"text": "".join(texts)}, {"all": "，".join(texts)}]))


def _characters(text, start, end):
    """FunASR's milliseconds."""
    timed = _timed_words(text, start, end, 1)
    return [[round(1000 * word["start"]), round(1000 * word["end"])] for word in timed]


def labelled_srt(a, b):
    return (
        f"2\n00:00:02,250 --> 00:00:04,000\n- 【回忆】{b}\n\n"
        f"1\n00:00:00,500 --> 00:00:02,000\n安世：{a}\n\n"
    )


def rolling_vtt(a, b):
    cues = [
        ("00.500", "01.990", f" \n{a[:4]}<00:00:01.000><c>{a[4:]}</c>"),
        ("01.990", "02.000", f"{a}\n "),
        ("02.000", "03.990", f"{a}\n<c>{b}</c>"),
        ("03.990", "04.000", f"{b}\n "),
    ]
    return "WEBVTT\n\n" + "".join(f"00:{x} --> 00:{y}\n{text}\n\n" for x, y, text in cues)


def ruby_vtt(a, b):
    return (
        f"WEBVTT\n\n00:00.500 --> 00:02.000\n<ruby>{a[:5]}<rp>(</rp><rt>回忆</ruby>{a[5:]}\n\n"
        f"00:02.250 --> 00:04.000\n{b}&nbsp;\n"
    )


def lrc(a, b):
    return f"[ti:回忆]\n[by:某人]\n[00:00.50]{a[:4]}<00:01.00>{a[4:]}\n[00:02.25]{b}\n"


def dashed(a, b):
    return f"Started!\n0.500 -- 2.000: {a}\n2.250 -- 4.000: {b}\n"


def minutes(a, b):
    return f"周会\n\n王回忆 00:00\n{a}\n\n说话人 2(00:00:02):\n{b}\n"


def dialogue(a, b):
    return f"主持人：{a}\n回忆（嘉宾）: {b}\n"


def recogs(a, b):
    rows = [("a", "ref", TEXTS[0]), ("a", "hyp", a), ("b", "ref", TEXTS[1]), ("b", "hyp", b)]
    return "".join(f"{name}:\t{kind}={list(text)}\n" for name, kind, text in rows)


def unknown_service(*texts):
    """No key here is one that a reader knows, but for the times."""
    phrases = [
        {"BeginMs": int(1000 * start), "StopMs": int(1000 * end), "Said": text, "Speaker": "回忆"}
        | {"Pieces": [{"w": word} for word in _words(text)], "Spaced": " ".join(text)}
        for text, start, end in _rows(texts)
    ]
    inner = {"Everything": "。".join(texts), "Phrases": phrases, "Reference": TEXTS[0]}
    return _json({"Code": "成功", "Data": inner, "Paragraphs": ["".join(texts)]})


def site(*texts):
    events = [
        {"tStartMs": int(1000 * start), "dDurationMs": int(1000 * (end - start))}
        | {"segs": [{"utf8": word, "tOffsetMs": 9} for word in _words(text)]}
        for text, start, end in _rows(texts)
    ]
    return _json({"events": events})


def in_milliseconds(*texts):
    rows = [{"start": 1000 * a, "end": 1000 * b, "text": text} for text, a, b in _rows(texts)]
    return _json({"segments": [row | {"id": f"seg_{n}"} for n, row in enumerate(rows)]})


def two_pass(*texts):
    rows = [
        {"mode": f"2pass-{mode}", "text": said, "wav_name": "talk", "is_final": False}
        for first, text in zip(TEXTS, texts, strict=True)
        for mode, said in [("online", first[:5]), ("online", first[5:]), ("offline", text)]
    ]
    return "\n".join(map(_json, rows))


def funasr_server(*texts):
    times = [_characters(*row) for row in _rows(texts)]
    sentences = [
        {"start": own[0][0], "end": own[-1][1], "text_seg": " ".join(text), "ts_list": own}
        for text, own in zip(texts, times, strict=True)
    ]
    whole = {"text": "。".join(texts), "timestamp": json.dumps(times[0] + times[1])}
    return _json(whole | {"stamp_sents": sentences})


def funasr_client(*texts):
    return "".join(
        f"{n}\t{x[0]}\t{_characters(*x)}\n" for n, x in zip("ab", _rows(texts), strict=True)
    )


TIMED = [srt, bilingual_srt, highlighted_srt, spaced_srt, vtt, ass, tsv, csv, printed]
TIMED += [whisper, faster_whisper, whisperx, whisper_cpp, transformers, funasr, vosk]
TIMED += [labelled_srt, ruby_vtt, dashed, unknown_service, site, in_milliseconds, ttml, summed_up]
OTHER_TIMES = {
    rolling_vtt: [(0.5, 2.0), (2.0, 4.0)],
    lrc: [(0.5, None), (2.25, None)],
    sbv: [(0.5, None), (2.25, None)],
    minutes: [(0.0, None), (2.0, None)],
}
UNTIMED = [sherpa_log, named, plain, dialogue, recogs, two_pass, funasr_client]
UNTIMED += [markdown, bare_list, json_in_json]
WRITERS = {write.__name__: write for write in [*TIMED, *OTHER_TIMES, *UNTIMED]}
