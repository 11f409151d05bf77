"""Decompresses a little at a time, so that a limit can be enforced before memory is spent."""

import zlib
from collections.abc import AsyncIterable, AsyncIterator

_PIECE_BYTES = 256 * 1024
# With this bit, zlib tells gzip from deflate by the data's own header.
_GZIP_OR_DEFLATE = zlib.MAX_WBITS | 32


class TooLargeError(ValueError):
    """A body is past its limit. Whoever catches this knows which setting to name."""


async def inflate(chunks: AsyncIterable[bytes], encoding: str) -> AsyncIterator[bytes]:
    """Undoes a Content-Encoding. Raises ValueError if the data does not suit it."""
    encoding = encoding.strip().lower()
    if encoding in ("", "identity"):
        async for chunk in chunks:
            yield chunk
        return
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise ValueError("only gzip and deflate are understood as Content-Encoding")

    inflater = zlib.decompressobj(_GZIP_OR_DEFLATE)
    async for chunk in chunks:
        has_more = True
        while has_more:
            try:
                piece = inflater.decompress(chunk, _PIECE_BYTES)
            except zlib.error:
                raise ValueError(f"the body is not valid {encoding}") from None
            if inflater.unused_data:
                raise ValueError(f"there is more after the end of the {encoding} data")
            if piece:
                yield piece

            chunk = inflater.unconsumed_tail
            has_more = bool(chunk) or len(piece) == _PIECE_BYTES

    if not inflater.eof:
        raise ValueError(f"the {encoding} data is cut short")
