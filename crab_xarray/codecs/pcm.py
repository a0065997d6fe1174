"""WAV, AIFF and FLAC through soundfile, which reads a window by range."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import soundfile

from crab_xarray.codecs import flac, riff
from crab_xarray.codecs.base import Declared, Decoder, OuterKey, outer, within
from crab_xarray.codecs.packed_audio import PackedAudio, Sound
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
_WAVS = ("WAV", "WAVEX", "RF64", "W64")
_WINDOW = 2**18
_GAP = 2**15


class _MendedReader(GuardedReader):
    """Reads a blob as if it held ``patch`` at byte ``at``."""

    def __init__(self, blob: Blob, at: int = 0, patch: bytes = b"") -> None:
        super().__init__(blob, 16 * 1024)
        self._at, self._patch = at, patch

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer)
        low, high = max(start, self._at), min(start + count, self._at + len(self._patch))
        if low < high:
            memoryview(buffer).cast("B")[low - start : high - start] = self._patch[
                low - self._at : high - self._at
            ]
        return count


class PcmAudio(Sound):
    """Sound through libsndfile, which seeks to the exact sample."""

    def __init__(self, reader: GuardedReader, formats: Sequence[str], **raw: Any) -> None:
        self._reader = reader
        try:
            self._file = soundfile.SoundFile(reader, **raw)
        except soundfile.LibsndfileError as error:
            reader.raise_failure()
            raise InvalidError(
                f"the blob is not {formats[0]}, or is cut short ({error.error_string})"
            ) from None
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


def _declares(declared: Declared | None, frames: int, channels: int) -> bool:
    return declared is not None and math.prod(declared.extents) == frames * channels


def _part_of(blob: Blob, start: int, size: int) -> Blob:
    return Blob(blob._file, blob._offset + start, size)


def _misstated(stated: int, held: int) -> str:
    said = f"{stated:,} samples" if stated else "no length"
    return f"its header states {said}, as in an unfinished recording; the {held:,} samples that it holds are used"


def _unfinished(held: int) -> str:
    return f"it is unfinished or cut short; the {held:,} samples that it holds are used"


def _open_samples(blob: Blob, samples: riff.Samples, declared: Declared | None, kind: str) -> Decoder:
    """Read the samples without their header, whose length libsndfile would believe."""
    frame = samples.width * samples.channels
    stated, room = samples.stated // frame, max(blob.size - samples.start, 0) // frame
    frames = held = min(
        max(riff.held_bytes(blob, samples.start, samples.stated, samples.order), 0) // frame, room
    )
    if _declares(declared, min(stated, room), samples.channels):
        frames = min(stated, room)
    decoder = PcmAudio(
        _MendedReader(_part_of(blob, samples.start, frames * frame)),
        (kind, "RAW"),
        format="RAW",
        subtype=samples.subtype,
        endian=samples.order.upper(),
        channels=samples.channels,
        samplerate=1,
    )
    decoder.rate, decoder._held = samples.rate, held
    if held != stated:
        decoder._notice = _misstated(stated, held)
    spare = 8 * samples.width - samples.valid_bits
    if spare > 0 and decoder.dtype.kind == "i" and samples.subtype.startswith("PCM"):
        if declared is not None:  # a row may count the whole sample
            narrow = (declared.bit_depth or 0) <= samples.valid_bits
        else:  # a header may be wrong about the spare bits
            starts = {0, frames // 2, max(frames - _GAP, 0)}
            narrow = not any((decoder._window(at, min(at + _GAP, frames)) % 2**spare).any() for at in starts)
        decoder.bit_depth = samples.valid_bits if narrow else decoder.bit_depth
    return decoder


def open_wav(blob: Blob, declared: Declared | None) -> Decoder:
    if samples := riff.wav_samples(blob):
        return _open_samples(blob, samples, declared, "WAV")
    kind = blob.read(0, 4)
    decoder = PcmAudio(_MendedReader(blob, 0, b"RF64" if kind == b"BW64" else b""), _WAVS)
    stated = decoder.shape[0]
    if kind == b"riff" and riff.wave64_is_unfinished(blob):  # libsndfile reads these to their end
        decoder._notice = _unfinished(stated)
    for start, size in [(start, size) for name, start, size in riff.chunks(blob) if name == b"data"][:1]:
        held = riff.held_bytes(blob, start, size, "big" if kind == b"RIFX" else "little")
        if held < size:
            decoder._notice = _unfinished(stated)
        elif size < held < 2**32 and kind == b"RIFF":
            whole = PcmAudio(_MendedReader(blob, start - 4, held.to_bytes(4, "little")), _WAVS)
            decoder._held, whole._notice = whole.shape[0], _misstated(stated, whole.shape[0])
            if not _declares(declared, stated, decoder.shape[1]):
                decoder, whole = whole, decoder
            whole.close()
        elif declared is None and held and not stated:
            decoder.close()
            raise InvalidError("the WAV is unfinished: it is compressed, and its header states no length")
    return decoder


def open_aiff(blob: Blob, declared: Declared | None) -> Decoder:
    if samples := riff.aiff_samples(blob):
        return _open_samples(blob, samples, declared, "AIFF")
    return PcmAudio(_MendedReader(blob), ("AIFF",))


class _StatedFlac(PcmAudio):
    """A FLAC whose row agrees with its header. Its end is looked at only to verify it or explain a failure."""

    def __init__(self, blob: Blob, info: flac.StreamInfo) -> None:
        super().__init__(_MendedReader(blob), ("FLAC",))
        self._blob, self._info = blob, info

    def _window(self, start: int, stop: int) -> np.ndarray:
        try:
            return super()._window(start, stop)
        except InvalidError:
            if (held := self._count_held()) is not None and held < self.shape[0]:
                raise InvalidError(
                    f"the audio is cut short: it holds {held:,} of the {self.shape[0]:,} samples that are declared"
                ) from None
            raise

    def _count_held(self) -> int | None:
        found = flac.held_samples(self._blob, self._info)
        return found and found[1]


def open_flac(blob: Blob, declared: Declared | None) -> Decoder:
    info = flac.stream_info(blob)
    usual = info.bits in (8, 16, 24)  # libsndfile reads no others
    if usual and info.length and _declares(declared, info.length, info.channels):
        return _StatedFlac(blob, info)
    decoder: Sound
    first, count, end = flac.held_samples(blob, info) or (None, 0, blob.size)
    if usual and first == 0 and count:
        decoder = PcmAudio(_MendedReader(_part_of(blob, 0, end), info.at, info.stating(count)), ("FLAC",))
    else:
        decoder = PackedAudio(_part_of(blob, 0, end), "flac", declared)
    if decoder.shape[0] != info.length:
        decoder._notice = _misstated(info.length, decoder.shape[0])
    return decoder
