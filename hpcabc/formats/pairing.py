"""Which file of parameters goes with which file of statistics."""

import re
from collections import Counter
from collections.abc import Sequence

from hpcabc.errors import InputError, listing

Key = tuple[str, ...]


def _shared_length(words: Sequence[Sequence[str]]) -> int:
    return next(
        (at for at, own in enumerate(zip(*words, strict=False)) if len(set(own)) > 1), min(map(len, words))
    )


def _keys(files: Sequence[str]) -> list[Key]:
    """What tells each path from the others on its side: "out/run07.txt" may give ("7",)."""
    paths = (re.sub(r"\.(gz|bz2|xz)$", "", file) for file in files)
    words = [[word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", path)] for path in paths]
    words = _trimmed(words)
    everywhere = {
        word for word, times in Counter(w for own in words for w in set(own)).items() if times == len(words)
    }
    return [tuple(word for word in own if word.isdecimal() or word not in everywhere) for own in words]


def _trimmed(words: list[list[str]]) -> list[list[str]]:
    start = _shared_length(words)
    words = [own[start:] for own in words]
    end = _shared_length([own[::-1] for own in words])
    return [own[: len(own) - end] for own in words]


def pair_by_name(left: Sequence[str], right: Sequence[str]) -> tuple[list[tuple[str, str]], list[str]] | None:
    """The pairs, in the order of `right`, and the files with no partner. None if the names do not tell."""
    forms = (tuple, lambda key: tuple(dict.fromkeys(key)), lambda key: tuple(filter(str.isdecimal, key)))
    keys, best = [_keys(left), _keys(right)], None
    for form in forms:  # a folder may repeat its file's number, and words may differ between the sides
        ours, theirs = (
            dict(zip(map(form, own), side, strict=True))
            for own, side in zip(keys, (left, right), strict=True)
        )
        pairs = [(ours[key], file) for key, file in theirs.items() if key in ours]
        if (len(ours), len(theirs)) == (len(left), len(right)) and len(pairs) > (len(best) if best else 0):
            best = pairs
    if best is None or 2 * len(best) <= max(len(left), len(right)) or _is_shifted(keys):
        return None
    paired = {file for pair in best for file in pair}
    return best, [file for file in (*left, *right) if file not in paired]


def _is_shifted(keys: list[list[Key]]) -> bool:
    """One side may count from 0 and the other from 1."""
    if not all(len(key) == 1 and key[0].isdecimal() for own in keys for key in own):
        return False
    ours, theirs = (sorted(int(key[0]) for key in own) for own in keys)
    return (
        len(ours) == len(theirs)
        and ours != theirs
        and len({a - b for a, b in zip(ours, theirs, strict=True)}) == 1
    )


def unclear(left: Sequence[str], right: Sequence[str]) -> InputError:
    return InputError(
        f"The names do not tell which parameter file ({listing(left, 4)}) goes with which file of statistics "
        f"({listing(right, 4)}). Give the files of a pair the same number, or name each file in order, with "
        "--parameter-file once for each."
    )
