"""Normalising, pinyin, sandhi, segmentation and lexicons."""
