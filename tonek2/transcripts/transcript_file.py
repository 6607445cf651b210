"""The former name of `Document`."""

from tonek2.transcripts.document import Document as TranscriptFile

__all__ = ["TranscriptFile"]
