"""LIBSVM text. scikit-learn parses it; where that fails, the line at fault is named."""

import codecs
import re
from io import BytesIO

import numpy as np

from experiments.data.dataset import Dataset

_LARGEST_INDEX = np.iinfo(np.int32).max - 1
_FORMAT = "each line must be `label index:value index:value ...`"
_SHOWN_CHARACTERS = 40


def parse_libsvm(content: bytes) -> Dataset:
    """Raises a `ValueError` that says what is wrong."""
    from sklearn.datasets import load_svmlight_file  # late, or every timed process would have it

    text = _plain_text(content)
    try:
        X, y = load_svmlight_file(BytesIO(text))
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_fault(text) or str(error)) from error
    if len(y) == 0:
        raise ValueError("it holds no samples")
    if X.nnz == 0:  # scikit-learn makes up one column of zeros
        raise ValueError(f"it has labels only, and no features: {_FORMAT}")
    return Dataset(X, y)


def _plain_text(content: bytes) -> bytes:
    """Undo what editors add: a byte-order mark, UTF-16, carriage returns and no-break spaces."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _first_fault(text: bytes) -> str | None:
    for number, line in enumerate(text.decode(errors="replace").split("\n"), start=1):
        if (fields := line.partition("#")[0].split()) and (fault := _line_fault(*fields)):
            return f"line {number} {fault}"
    return None


def _line_fault(label: str, *pairs: str) -> str | None:
    line = " ".join([label, *pairs])
    if ":" not in line and (pairs or re.search("[,;]", label)):
        return (
            f"({_shown(line)}) looks like a row of a table or a heading, but {_FORMAT}; "
            "save a table as a .npz file with the arrays X and y"
        )
    if not _is_number(label):
        return f"starts with {_shown(label)}, not with one number as its label"
    previous = -1
    for pair in pairs:
        index, colon, value = pair.partition(":")
        if index == "qid":
            continue
        if not colon:
            return f"has {_shown(pair)} in place of index:value"
        if not re.fullmatch(r"\+?[0-9]+", index):
            return f"has the index {_shown(index)}, which is not a whole number from 0 up"
        if float(index) > _LARGEST_INDEX:
            return f"has the index {_shown(index)}, past the largest allowed, {_LARGEST_INDEX}"
        if int(index) <= previous:
            return f"has the index {index} after {previous}, but indices must rise along a line"
        if not _is_number(value):
            return f"has the value {_shown(value)}, which is not a number such as 1.5"
        previous = int(index)
    return None


def _is_number(text: str) -> bool:
    try:
        float(text.encode())
    except ValueError:
        return False
    return True


def _shown(text: str) -> str:
    return repr(text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}...")
