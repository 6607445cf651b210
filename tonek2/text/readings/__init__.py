"""How words are read: pinyin, dictionaries, polyphones and sandhi."""
