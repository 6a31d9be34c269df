"""That a package's zip file has no room for entries that another reader could find."""

import struct
from typing import BinaryIO
from zipfile import ZipFile, ZipInfo

from .rules import require

HAS_DESCRIPTOR = 0x08
END, ZIP64_END_AND_LOCATOR = 22, 76
NO_ROOM = "nothing lies before or between the entries"


def check_no_room(package: ZipFile, file: BinaryIO) -> None:
    entries = sorted(package.infolist(), key=lambda each: each.header_offset)
    require(not package.comment and not any(each.comment for each in entries), "it has no comment")
    starts = [*(each.header_offset for each in entries), package.start_dir]
    require(starts[0] == 0, NO_ROOM)
    for entry, following in zip(entries, starts[1:], strict=True):
        file.seek(entry.header_offset + 26)
        name, extra = struct.unpack("<HH", file.read(4))
        end = file.seek(name + extra + entry.compress_size, 1)
        require(end <= following and file.read(following - end) in endings(entry), NO_ROOM)
    file.seek(package.start_dir + sum(46 + len(e.filename) + len(e.extra) for e in entries))
    rest = file.read(ZIP64_END_AND_LOCATOR + END + 1)
    closing = (rest[:4], len(rest))
    whole = closing in ((b"PK\5\6", END), (b"PK\6\6", ZIP64_END_AND_LOCATOR + END))
    require(whole, "it ends with its directory")


def endings(entry: ZipInfo) -> list[bytes]:
    """What may follow an entry's data: its descriptor, in any of its forms, if it has one."""
    if not entry.flag_bits & HAS_DESCRIPTOR:
        return [b""]
    sizes = (entry.compress_size, entry.file_size)
    forms = ["<IQQ", "<III"] if max(sizes) < 2**32 else ["<IQQ"]
    descriptors = [struct.pack(form, entry.CRC, *sizes) for form in forms]
    return [*descriptors, *(b"PK\7\x08" + each for each in descriptors)]
