"""From a file's bytes to its text."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

import charset_normalizer

from sparsestream._model.errors import bad_request
from sparsestream._model.limits import MIB
from sparsestream_cli._files.messages import check_size, note

MOST_BYTES = 256 * MIB
_MARKS = {  # UTF-32's first: one of them starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NO_TEXT: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file",
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"TDSm": "a TDMS file",
    b"SQLite format": "an SQLite database",
    (
        b"\x93NUMPY",
        b"\x89HDF",
        b"MATLAB 5",
        b"MATLAB 7",
        b"CDF\1",
        b"CDF\2",
    ): "arrays in a pipe, or with a wrong suffix",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"]
_STRAY = re.compile("[\udc80-\udcff]")  # how `surrogateescape` keeps a byte that is not UTF-8


def decoded(data: bytes, path: Path, encoding: str | None) -> str:
    """With plain line ends, and no byte-order mark."""
    encoding = encoding or _marked(data)
    kind = next((kind for start, kind in _NO_TEXT.items() if data.startswith(start)), None)
    if kind or (not encoding and len(re.findall(b"[\x01-\x08\x0e-\x1a]", data[:4096])) > 8):
        expected = "a table as text or xlsx, or a file of arrays (npy, npz, mat, h5, nc, cfl)"
        raise bad_request(path, expected, kind or "another kind of file", "Save it as one of those")
    try:
        text = data.decode(encoding) if encoding else _guessed(data, path)
    except LookupError:
        raise bad_request("--encoding", "a name such as utf-8 or cp1252", repr(encoding)) from None
    except UnicodeError as error:
        raise bad_request(path, f"text in {encoding}", f"other bytes ({error})", "Name its --encoding") from None
    return text.replace("\ufeff", "").replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path) -> bytes:
    """Unzipped. The file is opened once, as it may be a pipe."""
    check_size(path, path.stat().st_size, MOST_BYTES, "bytes")
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (EOFError, zlib.error) as error:
            raise bad_request(path, "a whole gzip file", f"a damaged one ({error})") from None
    check_size(path, len(data), MOST_BYTES, "bytes")
    return data


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:256]
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None


def _guessed(data: bytes, path: Path) -> str:
    text = data.decode("utf-8", "surrogateescape")
    if not (strays := len(_STRAY.findall(text))):
        return text
    # Western text has an accent here and there, where other scripts have runs.
    if not re.search("[\udc80-\udcff]{3}", text) and strays >= len(re.findall("[^\0-\x7f]", text)) / 100:
        encoding = "cp1252"
        text = _STRAY.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    else:
        words = b" ".join(dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data[:MIB])))
        best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise bad_request(path, "UTF-8", "bytes in some other encoding", "Name it with --encoding")
        encoding = best.encoding
        text = data.decode(best.encoding, "replace")
    note(f"{path.name} is not UTF-8, and is read as {encoding}. If names come out wrong, pass --encoding.")
    return text
