"""WAV and FLAC through soundfile, which reads a window by range."""

from __future__ import annotations

import numpy as np
import soundfile

from crab_xarray.codecs.base import Declared, Decoder, OuterKey, outer, within
from crab_xarray.codecs.packed_audio import PackedAudio
from crab_xarray.errors import InvalidError
from crab_xarray.storage.blob import Blob, GuardedReader

# The type and bit depth of each subtype. The rest (A-law, ADPCM and so on) expand to 16 bits.
_SUBTYPES = {
    "PCM_U8": ("uint8", 8),
    "PCM_S8": ("int8", 8),
    "PCM_24": ("int32", 24),
    "PCM_32": ("int32", 32),
    "FLOAT": ("float32", 32),
    "DOUBLE": ("float64", 64),
}
_WINDOW = 2**18
_GAP = 2**15


class PcmAudio(Decoder):
    """Sound through libsndfile, which seeks to the exact sample."""

    axes = ("time", "channel")

    def __init__(self, blob: Blob, formats: tuple[str, ...]) -> None:
        self._reader = GuardedReader(blob, 16 * 1024)
        try:
            self._file = soundfile.SoundFile(self._reader)
        except soundfile.LibsndfileError as error:
            self._reader.raise_failure()
            raise InvalidError(f"the blob is not {formats[0]} ({error.error_string})") from None
        if (found := self._file.format) not in formats:
            self._file.close()
            raise InvalidError(f"the blob is {found}, not {formats[0]}")
        name, self.bit_depth = _SUBTYPES.get(self._file.subtype, ("int16", 16))
        self.dtype, self.rate = np.dtype(name), self._file.samplerate
        self.shape = (self._file.frames, self._file.channels)

    def _window(self, start: int, stop: int) -> np.ndarray:
        wide = self.dtype if self.dtype.itemsize > 1 else np.dtype(np.int16)
        try:
            if self._file.tell() != start:
                self._file.seek(start)
            values = self._file.read(stop - start, wide.name, always_2d=True)
        except soundfile.LibsndfileError as error:
            raise InvalidError(f"the audio is damaged or cut short ({error.error_string})") from None
        finally:
            self._reader.raise_failure()
        if len(values) != stop - start:
            raise InvalidError(f"the audio is cut short at sample {start + len(values)}")
        if wide.kind == "i":  # libsndfile shifts samples up to the type's full scale
            values >>= wide.itemsize * 8 - (self.bit_depth or 0)
        return values + 128 if self.dtype.kind == "u" else values

    def read(self, key: OuterKey) -> np.ndarray:
        times, done = key[0], 0
        out = np.empty((len(times), len(key[1])), self.dtype)
        while done < len(times):
            start = int(times[done])
            alone = done + 1 < len(times) and times[done + 1] - start > _GAP
            which, inner = within(times, start, start + (1 if alone else _WINDOW))
            out[which] = outer(self._window(start, int(times[which.stop - 1]) + 1), (inner, key[1]))
            done = which.stop
        return out

    def close(self) -> None:
        self._file.close()


def open_wav(blob: Blob, declared: Declared | None) -> Decoder:
    return PcmAudio(blob, ("WAV", "WAVEX", "RF64", "W64"))


def open_flac(blob: Blob, declared: Declared | None) -> Decoder:
    start, head = 0, blob.read(0, 26)
    if head[:3] == b"ID3" and len(head) >= 10:
        start = 10 + sum(
            (byte & 127) << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True)
        )
        head = blob.read(start, start + 26)
    if head[:4] != b"fLaC" or len(head) < 26:
        raise InvalidError("the blob is not FLAC")
    facts = int.from_bytes(head[18:26], "big")
    bits, length = (facts >> 36 & 31) + 1, facts & (2**36 - 1)
    if bits in (8, 16, 24) and length:
        return PcmAudio(blob, ("FLAC",))
    return PackedAudio(blob, "flac", declared)  # libsndfile cannot read these
