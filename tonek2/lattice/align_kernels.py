"""The compiled search behind word alignment.

A token is a partial word: a node of the lexicon's trie, a queue of word labels, and the word
boundary that it set out from. Labels may come before their phones (the queue is positive, as in
Kaldi) or after them (negative: words guessed from the lexicon, and still owed a label).
"""

from typing import Any

import numpy as np

from tonek2.lattice.paths import costs_to_final, group_by, kernel

ROOT, LEAD_IN = 0, 1  # trie nodes; LEAD_IN stands for whatever comes before the first phone
_NODE, _QUEUE, _ORIGIN, _PREVIOUS, _STEP = range(5)
_HEAD, _REST, _DEPTH = range(3)
_MAX_OWED = 4


@kernel
def _labels_ahead(src: np.ndarray, dst: np.ndarray, word: np.ndarray, states: int) -> np.ndarray:
    """For each state, a 256-bit hashed set of the labels that can come next."""
    ahead = np.zeros((states, 4), np.int64)
    for step in range(len(src) - 1, -1, -1):
        if word[step]:
            ahead[src[step], (word[step] >> 6) & 3] |= 1 << (word[step] & 63)
        else:
            for part in range(4):
                ahead[src[step], part] |= ahead[dst[step], part]
    return ahead


@kernel
def _pushed(queues: list, known: dict, queue: Any, word: int) -> int:
    """The id of `queue` with `word` added. Its suffixes get ids too, so that a pop is a look-up."""
    if (queue, word) in known:
        return known[queue, word]
    missing = [queue]
    while missing[-1] and (queues[missing[-1]][_REST], word) not in known:
        missing.append(queues[missing[-1]][_REST])
    for shorter in missing[::-1]:
        head, rest, depth = queues[shorter]
        known[shorter, word] = len(queues)
        queues.append((head, known[rest, word], depth + 1) if shorter else (word, 0, 1))
    return known[queue, word]


@kernel
def search_words(
    src: np.ndarray,
    dst: np.ndarray,
    phone: np.ndarray,
    word: np.ndarray,
    cost: np.ndarray,
    trie: tuple[np.ndarray, ...],
    in_lattice: np.ndarray,
    beam: float,
    capacity: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Find every word, on steps that each have at most one phone's start and one label.

    Returns (tokens, words, the state of each boundary, the final boundary). A word is (from
    boundary, to boundary, lexicon entry, its last token). The final boundary is -1 if no path
    aligns, and -2 if `capacity` ran out.

    A finite `beam` prunes. A word then also keeps only its best start for each word before it (the
    word-pair approximation), where a frame lattice would give it dozens.
    """
    child_offsets, child_phones, child_nodes, entry_offsets, entries, entry_words = trie
    states = dst[-1] + 1
    incoming_offsets, incoming = group_by(dst, states)
    ahead = _labels_ahead(src, dst, word, states)
    remaining = costs_to_final(src, dst, cost)
    word_pairs, worst = beam < np.inf, remaining[0] + beam + 1e-6
    may_break = np.zeros(states, np.bool_)
    may_break[src[phone > 0]] = True
    may_break[-1] = True

    tokens, totals = np.empty((capacity, 5), np.int32), np.empty(capacity)
    words = np.empty((capacity, 4), np.int32)
    boundary_states = np.zeros(capacity, np.int32)
    rivalry = np.zeros(capacity, np.int64)  # tokens compete if their origins are equal in this
    history = np.zeros(capacity, np.int32)  # the last word on the best path into a boundary
    first_token = np.zeros(states + 1, np.int64)
    table, mask = np.full(1024, -1, np.int64), 1023  # a hash of the current state's tokens
    queues, known = [(0, 0, 0)], {(0, 0): 0}
    tokens[0, :], totals[0] = -1, 0.0
    tokens[0, _NODE], tokens[0, _QUEUE], tokens[0, _ORIGIN] = LEAD_IN, 0, 0
    count, word_count, boundary_count, final = 1, 0, 1, -1

    for state in range(states):
        first = first_token[state]
        arriving = 0
        for i in range(incoming_offsets[state], incoming_offsets[state + 1]):
            arriving += first_token[src[incoming[i]] + 1] - first_token[src[incoming[i]]]
        if count + arriving > capacity or len(queues) > capacity:
            return tokens[:0], words[:0], boundary_states[:0], -2
        while 2 * arriving > mask:
            mask = 4 * mask + 3
            table = np.full(mask + 1, -1, np.int64)

        for i in range(incoming_offsets[state], incoming_offsets[state + 1]):
            step = incoming[i]
            for token in range(first_token[src[step]], first_token[src[step] + 1]):
                node, queue = np.int64(tokens[token, _NODE]), np.int64(tokens[token, _QUEUE])
                origin, total = tokens[token, _ORIGIN], totals[token] + cost[step]
                if total + remaining[state] > worst:
                    continue
                if phone[step]:
                    low, high = child_offsets[node], child_offsets[node + 1]
                    child = low + np.searchsorted(child_phones[low:high], phone[step])
                    if child == high or child_phones[child] != phone[step]:
                        continue
                    node = child_nodes[child]
                elif node == ROOT:
                    continue
                if word[step] and queue >= 0:
                    queue = np.int64(_pushed(queues, known, queue, word[step]))
                elif word[step]:
                    if queues[-queue][_HEAD] != word[step]:
                        continue
                    queue = np.int64(-queues[-queue][_REST])
                slot = (node * 7919 + queue * 104729 + rivalry[origin] * 31) & mask
                while table[slot] >= first and not (
                    tokens[table[slot], _NODE] == node
                    and tokens[table[slot], _QUEUE] == queue
                    and rivalry[tokens[table[slot], _ORIGIN]] == rivalry[origin]
                ):
                    slot = (slot + 1) & mask
                if table[slot] < first:
                    table[slot] = count
                    count += 1
                elif totals[table[slot]] <= total:
                    continue
                kept = table[slot]
                tokens[kept, _NODE], tokens[kept, _QUEUE], tokens[kept, _ORIGIN] = (
                    node,
                    queue,
                    origin,
                )
                tokens[kept, _PREVIOUS], tokens[kept, _STEP], totals[kept] = token, step, total

        first_root = count
        for token in range(first, first_root if may_break[state] else first):
            node, queue = np.int64(tokens[token, _NODE]), np.int64(tokens[token, _QUEUE])
            for i in range(entry_offsets[node], entry_offsets[node + 1]):
                label, rest = entry_words[entries[i]], queue
                if label and queue > 0:
                    if queues[queue][_HEAD] != label:
                        continue
                    rest = np.int64(queues[queue][_REST])
                elif label:
                    comes_next = (ahead[state, (label >> 6) & 3] >> (label & 63)) & 1
                    if not (in_lattice[label] and (queue or comes_next)):
                        continue
                    if queues[-queue][_DEPTH] == _MAX_OWED:
                        continue
                    rest = np.int64(-_pushed(queues, known, -queue, label))
                if max(count, word_count, boundary_count) >= capacity:
                    return tokens[:0], words[:0], boundary_states[:0], -2
                root = first_root
                while root < count and tokens[root, _QUEUE] != rest:
                    root += 1
                if root == count:
                    tokens[root, :], totals[root] = -1, np.inf
                    tokens[root, _NODE], tokens[root, _QUEUE] = ROOT, rest
                    tokens[root, _ORIGIN], boundary_states[boundary_count] = boundary_count, state
                    if state == states - 1 and rest == 0:
                        final = boundary_count
                    count += 1
                    boundary_count += 1
                origin, boundary = tokens[token, _ORIGIN], tokens[root, _ORIGIN]
                if totals[token] < totals[root]:
                    totals[root], history[boundary] = totals[token], label or history[origin]
                    rivalry[boundary] = (
                        2 * history[boundary] + (label == 0) if word_pairs else boundary
                    )
                words[word_count, 0], words[word_count, 1] = origin, boundary
                words[word_count, 2], words[word_count, 3] = entries[i], token
                word_count += 1
        first_token[state + 1] = count
    return tokens[:count], words[:word_count], boundary_states[:boundary_count], final


@kernel
def steps_of_words(tokens: np.ndarray, last_tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(the steps of all words, end to end; how many each word has)."""
    lengths = np.zeros(len(last_tokens), np.int64)
    for i, token in enumerate(last_tokens):
        while tokens[token, _STEP] >= 0:
            lengths[i] += 1
            token = tokens[token, _PREVIOUS]
    ends, steps = np.cumsum(lengths), np.empty(lengths.sum(), np.int64)
    for i, token in enumerate(last_tokens):
        for position in range(ends[i] - 1, ends[i] - 1 - lengths[i], -1):
            steps[position] = tokens[token, _STEP]
            token = tokens[token, _PREVIOUS]
    return steps, lengths
