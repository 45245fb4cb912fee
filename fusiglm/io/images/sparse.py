"""The gzip of an array that holds one value nearly everywhere, without building that array."""

import struct
from collections.abc import Iterator
from functools import cache

import numpy as np
from isal import isal_zlib

from fusiglm.core.arrays import Array, Indices

# In values: a shorter gap is not worth a flush, and a longer one is made of several.
_SHORTEST_GAP, _LONGEST_GAP = 2**12, 2**16
_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_RAW = -15


def _stretches(voxels: Indices, values: Array, size: int, fill: float) -> Iterator[Array | int]:
    """Yield the array in order: each stretch around some voxels, and each gap's length."""
    breaks, done = np.flatnonzero(np.diff(voxels) > _SHORTEST_GAP) + 1, 0
    for own, known in zip(np.split(voxels, breaks), np.split(values, breaks), strict=True):
        if own.size:
            start, stop = int(own[0]), int(own[-1]) + 1
            stretch = np.full(stop - start, fill, values.dtype)
            stretch[own - start] = known
            yield from (start - done, stretch)
            done = stop
    yield size - done


def gzip_sparse(
    header: bytes, voxels: Indices, volumes: Array, size: int, fill: float, level: int
) -> bytes:
    """Compress `header`, and then volumes of `size` values that are `fill` except in `voxels`.

    After a full flush, deflate's output stands alone, so that of a gap is made once and reused.
    """
    compressor = isal_zlib.compressobj(level, wbits=_RAW)

    def deflated(data: bytes | memoryview) -> bytes:
        return compressor.compress(data) + compressor.flush(isal_zlib.Z_FULL_FLUSH)

    @cache
    def gap(length: int) -> tuple[bytes, bytes]:
        plain = np.full(length, fill, volumes.dtype).tobytes()
        return plain, deflated(plain)

    parts, checksum = [_GZIP_HEADER, deflated(header)], isal_zlib.crc32(header)
    for values in volumes:
        for stretch in _stretches(voxels, values, size, fill):
            if isinstance(stretch, int):
                count, rest = divmod(stretch, _LONGEST_GAP)
                powers = [2**bit for bit in range(rest.bit_length()) if rest >> bit & 1]
                pieces = list(map(gap, [_LONGEST_GAP] * count + powers))
            else:
                pieces = [(plain := stretch.tobytes(), deflated(plain))]
            for plain, compressed in pieces:
                checksum = isal_zlib.crc32(plain, checksum)
                parts.append(compressed)
    length = len(header) + len(volumes) * size * volumes.itemsize
    return b"".join([*parts, compressor.flush(), struct.pack("<II", checksum, length % 2**32)])
