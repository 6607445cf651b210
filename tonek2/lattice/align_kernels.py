"""The compiled search behind word alignment, and the prefix tree of phones that it walks.

The search passes tokens through a lattice of steps, which are arcs with at most one phone's start
and one word label. A token is a partial word: a node of the lexicon's trie, a queue of word labels,
and the word boundary that it set out from. Where its node ends a word, a token yields that word
and a new boundary, from which a fresh token starts at the root of the trie.

A label need not sit on its word's phones. In Kaldi's lattices it comes early, and waits in the
queue until its phones are complete. After ``k2.determinize`` it comes late: the word is then
guessed from the lexicon, and is queued as owed until its label turns up. Queues are interned, and a
token holds +q for the queue q of early labels, -q for that of owed ones, and 0 for none.

An open word is not spelled out in the trie. It has one more node, which a token may enter from the
root beside the trie, and in which it may stay over any phones.

The kernels work on arrays of records that `search_words` allocates. `used` counts the records that
they have filled so far.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tonek2.io.kernels import kernel
from tonek2.lattice import paths
from tonek2.lattice.lattice import Lattice
from tonek2.ragged import Ragged

ROOT = 0  # of the trie
LEAD_IN = 1  # a node with no parent, for whatever comes before a lattice's first phone
NONE = -1  # as a token, a step, a node or a boundary
OPENS, CONTINUES = 1, 2  # bits: what a phone may do to an open word

_MAX_OWED = 4  # words that may be guessed before the first of them gets its label
_MIN_BUCKETS = 1 << 12
_SET_CELLS = 4  # a hashed set of labels is this many integers
_CELL_BITS = 64
_REFUSED = 1 << 40  # in place of a queue
_TOKENS_A_BUCKET = 64  # of capacity; only those of one state are in the table at a time

# For kernels that only other kernels call. They allocate nothing, so need no reference counts.
_inner_kernel = kernel(no_cpython_wrapper=True, _nrt=False)

_NODE = np.dtype(
    [
        ("phone", "i4"),  # that leads to it
        ("first_child", "i4"),  # a node's children are consecutive, and sorted by phone
        ("children", "i4"),
        ("first_entry", "i4"),  # the entries that end in it are consecutive too
        ("entries", "i4"),
    ]
)
_TOKEN = np.dtype(
    [
        ("cost", "f8"),  # of the best path from the lattice's start
        ("node", "i4"),
        ("queue", "i4"),
        ("origin", "i4"),  # a boundary
        ("last_step", "i4"),
        ("previous", "i4"),  # the token that took that step; `NONE` at a boundary
        ("next_in_bucket", "i4"),
    ],
    align=True,
)
_BOUNDARY = np.dtype(
    [
        ("state", "i4"),
        ("last_word", "i4"),  # on the best path into it
        ("group", "i4"),  # tokens compete only if their origins are in one group
    ]
)
_WORD = np.dtype([("src", "i4"), ("dst", "i4"), ("entry", "i4"), ("last_token", "i4")])
_QUEUE = np.dtype(
    [
        ("head", "i4"),  # the oldest label
        ("without_head", "i4"),  # a queue
        ("tail", "i4"),  # the newest label
        ("without_tail", "i4"),  # a queue
        ("length", "i4"),
        ("next_in_bucket", "i4"),
    ]
)
_USED = np.dtype([("tokens", "i8"), ("boundaries", "i8"), ("words", "i8"), ("queues", "i8")])
_STEP = np.dtype(
    [*((name, "i4") for name in ("index", "src", "phone", "role", "label")), ("cost", "f8")],
    align=True,
)
_STATE = np.dtype(
    [
        ("first_step", "i8"),  # steps are sorted by destination
        ("first_token", "i8"),
        ("cost_limit", "f8"),  # a dearer token is outside the beam
        ("may_end_word", "i8"),  # whether a phone begins here
    ]
)


class Trie(NamedTuple):
    """A lexicon as a prefix tree of phones, in arrays.

    An entry is one pronunciation of one word. The trie numbers them in an order of its own.

    Attributes:
        nodes: (nodes,) records of the type `_NODE`.
        entry_words: (entries,) each entry's word id; 0 is a pause.
        entry_places: (entries,) each entry's place in the lexicon that was given.
    """

    nodes: np.ndarray
    entry_words: np.ndarray
    entry_places: np.ndarray

    @classmethod
    def build(cls, words: Sequence[int], phones: Ragged) -> "Trie":
        """From a word id and a row of phone ids for each entry. One with none ends in `LEAD_IN`."""
        node_of_entry = np.where(phones.lengths > 0, ROOT, LEAD_IN)
        phone_count = int(phones.values.max(initial=0)) + 1
        # A node is known by its parent and its phone, as one number. Each round adds a level.
        levels = []
        node_count = LEAD_IN + 1
        for depth in range(phones.lengths.max()):
            longer = np.flatnonzero(phones.lengths > depth)
            keys = (
                node_of_entry[longer] * phone_count + phones.values[phones.starts[longer] + depth]
            )
            level, place = np.unique(keys, return_inverse=True)
            node_of_entry[longer] = node_count + place
            node_count += len(level)
            levels.append(level)
        parent, phone = np.divmod(np.concatenate(levels), phone_count)

        nodes = np.zeros(node_count, _NODE)
        nodes["phone"][LEAD_IN + 1 :] = phone
        nodes["children"] = np.bincount(parent, minlength=node_count)
        nodes["first_child"] = LEAD_IN + 1 + np.cumsum(nodes["children"]) - nodes["children"]
        nodes["entries"] = np.bincount(node_of_entry, minlength=node_count)
        nodes["first_entry"] = np.cumsum(nodes["entries"]) - nodes["entries"]
        places = np.argsort(node_of_entry, kind="stable")
        return cls(nodes, np.array(words, np.int64)[places], places)


class OpenWords(NamedTuple):
    """Words that may lie over any phones.

    Attributes:
        labels: (open words,) their ids.
        roles: (steps,) `OPENS` and `CONTINUES`, as the phone that each step begins allows.
        max_waiting: a token with more early labels than this cannot be inside such a word.
    """

    labels: np.ndarray
    roles: np.ndarray
    max_waiting: int


class Unfinished(NamedTuple):
    """A token in the final state, with its steps since the last word, and its waiting labels."""

    token: int
    steps: np.ndarray
    labels: list[int]
    is_open: bool


class FoundWords(NamedTuple):
    """A graph whose arcs are words and whose states are word boundaries. It has dead ends.

    Attributes:
        words: (words,) records of `src` and `dst` boundary, `entry`, and `last_token`.
        entry_words: (entries,) word ids: the trie's, and then those of words that it lacks.
        boundary_states: (boundaries,) each one's state in the lattice. Boundary 0 is the start.
        final: the final boundary, or `NONE` if no path could be aligned.
        tokens: what `steps_of` traces back through. Those of the `final_state` come last.
    """

    words: np.ndarray
    entry_words: np.ndarray
    boundary_states: np.ndarray
    final: int
    final_state: int
    tokens: np.ndarray
    first_final_token: int
    queues: np.ndarray
    open_node: int

    def steps_of(self, last_tokens: np.ndarray) -> Ragged:
        """A row for each token: its steps since the last boundary, in order. `NONE` has none."""
        last_tokens = paths.integers(np.maximum(last_tokens, 0))  # the first token has none
        lengths = np.zeros(len(last_tokens), np.int64)
        _count_steps(self.tokens, last_tokens, lengths)
        steps = Ragged.packed(np.empty(lengths.sum(), np.int32), lengths)
        _trace_back(self.tokens, last_tokens, steps.starts + lengths, steps.values)
        return steps

    def unfinished(self) -> Iterator[Unfinished]:
        """The tokens that reached the final state, and owe no label."""
        indexes = np.arange(self.first_final_token, len(self.tokens))
        indexes = indexes[self.tokens["queue"][indexes] >= 0]
        steps = self.steps_of(indexes)
        for row, index in enumerate(indexes.tolist()):
            token = self.tokens[index]
            labels = []
            queue = token["queue"]
            while queue:
                labels.append(int(self.queues[queue]["head"]))
                queue = self.queues[queue]["without_head"]
            yield Unfinished(index, steps.row(row), labels, token["node"] == self.open_node)

    def finishing(self, ends: Sequence[Unfinished]) -> "FoundWords":
        """With these led to the final boundary: a word for each label, the first over the steps."""
        count = len(self.boundary_states)
        final, count = (count, count + 1) if self.final == NONE else (self.final, count)
        words = []
        labels: list[int] = []
        for end in ends:
            own = end.labels or [0]
            chain = [self.tokens["origin"][end.token], *range(count, count + len(own) - 1), final]
            count += len(own) - 1
            for place, label in enumerate(own):
                entry = len(self.entry_words) + len(labels)
                words.append((*chain[place : place + 2], entry, NONE if place else end.token))
                labels.append(label)
        added = np.full(count - len(self.boundary_states), self.final_state)
        return self._replace(
            words=np.append(self.words, np.array(words, _WORD)),
            entry_words=np.append(self.entry_words, np.array(labels, np.int64)),
            boundary_states=np.append(self.boundary_states, added),
            final=final if words else self.final,
        )


def search_words(
    lattice: Lattice,
    phone: np.ndarray,
    cost: np.ndarray,
    trie: Trie,
    beam: float,
    capacity: int,
    open_words: OpenWords | None = None,
) -> FoundWords | None:
    """Find every word of a connected lattice of steps.

    Args:
        phone: (steps,) the phone that each step begins, or 0.
        cost: (steps,).
        beam: in units of cost. If it is finite, a word also keeps only its best start for each word
            before it (the word-pair approximation), where a frame lattice would give it dozens.
        capacity: room for this many tokens, words and so on. Memory that stays unused is free.

    Returns:
        None if that is too little room.
    """
    state_count = lattice.final + 1
    offsets, order = paths.group_by(lattice.dst, state_count)
    steps = np.empty(len(order), _STEP)
    steps["index"] = order
    steps["src"] = lattice.src[order]
    steps["phone"] = phone[order]
    steps["role"] = open_words.roles[order] if open_words else 0
    steps["label"] = lattice.word[order]
    steps["cost"] = cost[order]

    states = np.zeros(state_count + 1, _STATE)  # one more, to close the last state's ranges
    states["first_step"] = offsets
    remaining = paths.costs_to_final(lattice.src, lattice.dst, cost)
    states["cost_limit"][:-1] = remaining[0] + beam + 1e-6 - remaining
    states["may_end_word"][lattice.src[phone > 0]] = True
    states["may_end_word"][lattice.final] = True
    del offsets, order, remaining

    labels_ahead = np.zeros((state_count, _SET_CELLS), np.int64)
    _collect_labels_ahead(
        *map(paths.integers, (lattice.src, lattice.dst, lattice.word)), labels_ahead
    )
    is_label = np.zeros(max(trie.entry_words.max(), lattice.word.max()) + 1, bool)
    is_label[lattice.word] = True
    nodes, entry_words, _ = trie
    is_open = np.zeros_like(is_label)
    open_node, max_waiting = NONE, 0
    if open_words:
        is_open[open_words.labels] = True
        open_node, max_waiting = len(nodes), open_words.max_waiting
        node = np.array([(0, 0, 0, len(entry_words), len(open_words.labels))], _NODE)
        nodes, entry_words = np.append(nodes, node), np.append(entry_words, open_words.labels)

    tokens = np.empty(capacity, _TOKEN)
    tokens[0] = (0.0, LEAD_IN, 0, 0, NONE, NONE, NONE)
    boundaries = np.empty(capacity, _BOUNDARY)
    boundaries[0] = (0, 0, 0)
    words = np.empty(capacity, _WORD)
    queues = np.empty(capacity, _QUEUE)
    queues[0] = (0, 0, 0, 0, 0, NONE)  # the empty queue
    used = np.array([(1, 1, 0, 1)], _USED)[0]
    buckets = max(_MIN_BUCKETS, 1 << (capacity // _TOKENS_A_BUCKET).bit_length())  # a power of two
    token_buckets, queue_buckets = np.full((2, buckets), NONE, np.int32)

    fitted = _search(
        states, steps, labels_ahead, is_label, nodes, entry_words, beam < np.inf,
        open_node, is_open, max_waiting,
        tokens, token_buckets, queues, queue_buckets, boundaries, words, used,
    )  # fmt: skip
    if not fitted:
        return None
    first_final_token = int(states[lattice.final]["first_token"])
    last = tokens[first_final_token : used["tokens"]]
    complete = last["origin"][(last["node"] == ROOT) & (last["queue"] == 0)]
    return FoundWords(
        words=words[: used["words"]],
        entry_words=entry_words,
        boundary_states=boundaries["state"][: used["boundaries"]],
        final=int(complete[0]) if len(complete) else NONE,
        final_state=lattice.final,
        tokens=tokens[: used["tokens"]],
        first_final_token=first_final_token,
        queues=queues,
        open_node=open_node,
    )


@kernel(_nrt=False)
def _search(
    states: Any, steps: Any, labels_ahead: Any, is_label: Any, nodes: Any, entry_words: Any,
    word_pairs: bool, open_node: int, is_open: Any, max_waiting: int,
    tokens: Any, token_buckets: Any, queues: Any, queue_buckets: Any,
    boundaries: Any, words: Any, used: Any,
) -> bool:  # fmt: skip
    """Fill `tokens`, `boundaries` and `words`, state by state. False if they run out of room."""
    for state in range(len(states) - 1):
        first = states[state].first_token

        # Bring the tokens of earlier states along the steps into this one.
        for index in range(states[state].first_step, states[state + 1].first_step):
            step = steps[index]
            for previous in range(states[step.src].first_token, states[step.src + 1].first_token):
                if tokens[previous].cost + step.cost > states[state].cost_limit:
                    continue
                source = tokens[previous].node
                if source == ROOT and step.role == CONTINUES:
                    continue
                listed = _next_node(nodes, source, step.phone)
                opens = source == ROOT and step.role & OPENS
                goes_on = source == open_node and step.role & CONTINUES
                unlisted = open_node if opens or goes_on else ROOT
                if listed == ROOT and unlisted == ROOT:
                    continue
                queue = np.int64(tokens[previous].queue)
                if step.label:
                    queue = _with_label(queues, queue_buckets, used, queue, step.label)
                    if queue == _REFUSED:
                        continue
                for node in (np.int64(listed), np.int64(unlisted)):
                    if node == ROOT:
                        continue
                    if node == open_node and queue > 0:
                        waiting = queues[queue]
                        if not is_open[waiting.head] or waiting.length > max_waiting:
                            continue
                    if used.tokens == len(tokens):
                        return False
                    _recombine(
                        tokens, token_buckets, boundaries, used, first, previous, step, node, queue
                    )

        # Let them end words here.
        first_root = used.tokens
        for last in range(first, first_root if states[state].may_end_word else first):
            ending = nodes[tokens[last].node]
            for entry in range(ending.first_entry, ending.first_entry + ending.entries):
                word = entry_words[entry]
                queue = np.int64(tokens[last].queue)
                if word:
                    if queue <= 0 and not (
                        is_label[word]
                        and queues[-queue].length < _MAX_OWED
                        and (queue or labels_ahead[state, _cell(word)] & _bit(word))
                    ):
                        continue  # its label cannot come any more, so it is not worth guessing
                    # A word does to early labels what a label does to owed ones, and the reverse.
                    queue = -_with_label(queues, queue_buckets, used, -queue, word)
                    if queue == -_REFUSED:
                        continue
                if used.tokens == len(tokens) or used.words == len(words):
                    return False
                found = words[used.words]
                used.words += 1
                found.src = tokens[last].origin
                found.dst = _boundary_after(
                    tokens, boundaries, used, state, first_root, last, word, queue, word_pairs
                )
                found.entry = entry
                found.last_token = last
        states[state + 1].first_token = used.tokens
    return used.queues < len(queues)


@_inner_kernel
def _next_node(nodes: Any, node: int, phone: int) -> int:
    """Where a step leads from a node of the trie; `ROOT` if nowhere. A word begins with a phone."""
    if not phone:
        return node
    low = nodes[node].first_child
    high = low + nodes[node].children
    while low < high:
        middle = (low + high) >> 1
        if nodes[middle].phone == phone:
            return middle
        if nodes[middle].phone < phone:
            low = middle + 1
        else:
            high = middle
    return ROOT


@_inner_kernel
def _with_label(queues: Any, buckets: Any, used: Any, queue: int, label: int) -> Any:
    """The signed queue after `label` has come; `_REFUSED` if another is owed or room ran out."""
    if queue < 0:
        owed = queues[-queue]
        return -owed.without_head if owed.head == label else _REFUSED

    # Intern the longer queue, and then its suffixes, so that taking off a head is a look-up.
    first_new = used.queues
    while True:
        bucket = (queue * 104729 + label) & (len(buckets) - 1)
        longer = buckets[bucket]
        while longer != NONE and (
            queues[longer].without_tail != queue or queues[longer].tail != label
        ):
            longer = queues[longer].next_in_bucket
        if longer != NONE:
            if used.queues == first_new:
                return longer
            queues[used.queues - 1].without_head = longer
            return first_new
        if used.queues == len(queues):
            return _REFUSED
        new = queues[used.queues]
        new.head = queues[queue].head or label
        new.without_head = used.queues + 1 if queue else 0
        new.tail = label
        new.without_tail = queue
        new.length = queues[queue].length + 1
        new.next_in_bucket = buckets[bucket]
        buckets[bucket] = used.queues
        used.queues += 1
        if not queue:
            return first_new
        queue = queues[queue].without_head


@_inner_kernel
def _recombine(
    tokens: Any, buckets: Any, boundaries: Any, used: Any,
    first: int, previous: int, step: Any, node: int, queue: int,
) -> None:  # fmt: skip
    """Add the token that `previous` becomes by `step`, unless its state has an equal, cheaper one.

    That state's tokens begin at `first`. The buckets are never cleared: a chain in them ends where
    it reaches an earlier state's token.
    """
    source = tokens[previous]
    cost = source.cost + step.cost
    group = boundaries[source.origin].group
    bucket = (node * 7919 + queue * 104729 + group * 31) & (len(buckets) - 1)
    place = buckets[bucket]
    while place >= first:
        rival = tokens[place]
        if rival.node == node and rival.queue == queue and boundaries[rival.origin].group == group:
            if rival.cost <= cost:
                return
            break
        place = rival.next_in_bucket
    else:
        place = used.tokens
        used.tokens += 1
        tokens[place].next_in_bucket = buckets[bucket]
        buckets[bucket] = place
    token = tokens[place]
    token.cost = cost
    token.node = node
    token.queue = queue
    token.origin = source.origin
    token.last_step = step.index
    token.previous = previous


@_inner_kernel
def _boundary_after(
    tokens: Any, boundaries: Any, used: Any,
    state: int, first_root: int, last: int, word: int, queue: int, word_pairs: bool,
) -> int:  # fmt: skip
    """The boundary where the token `last` ends `word` and leaves `queue`.

    A state has one boundary for each queue. Each has a token at the root, from `first_root` on.
    """
    place = first_root
    while place < used.tokens and tokens[place].queue != queue:
        place += 1
    root = tokens[place]
    if place == used.tokens:
        root.node = ROOT
        root.queue = queue
        root.origin = used.boundaries
        root.previous = NONE
        used.tokens += 1
        used.boundaries += 1
    elif root.cost <= tokens[last].cost:
        return root.origin
    root.cost = tokens[last].cost
    boundary = boundaries[root.origin]
    boundary.state = state
    boundary.last_word = word or boundaries[tokens[last].origin].last_word
    # With word pairs, a group is the last word and whether a pause has followed it.
    boundary.group = 2 * boundary.last_word + (word == 0) if word_pairs else root.origin
    return root.origin


@_inner_kernel
def _cell(label: int) -> int:
    """With `_bit`, a label's place in a hashed set."""
    return label // _CELL_BITS % _SET_CELLS


@_inner_kernel
def _bit(label: int) -> int:
    return 1 << label % _CELL_BITS


@kernel
def _collect_labels_ahead(src: Any, dst: Any, label: Any, ahead: Any) -> None:
    """Fill (states, cells) `ahead` with the hashed set of the labels that can come next."""
    for step in range(len(src) - 1, -1, -1):
        if label[step]:
            ahead[src[step], _cell(label[step])] |= _bit(label[step])
        else:
            for cell in range(_SET_CELLS):
                ahead[src[step], cell] |= ahead[dst[step], cell]


@kernel(_nrt=False)
def _count_steps(tokens: Any, last_tokens: Any, lengths: Any) -> None:
    for word in range(len(last_tokens)):
        token = tokens[last_tokens[word]]
        while token.previous != NONE:
            lengths[word] += 1
            token = tokens[token.previous]


@kernel(_nrt=False)
def _trace_back(tokens: Any, last_tokens: Any, ends: Any, steps: Any) -> None:
    for word in range(len(last_tokens)):
        token = tokens[last_tokens[word]]
        place = ends[word]
        while token.previous != NONE:
            place -= 1
            steps[place] = token.last_step
            token = tokens[token.previous]
