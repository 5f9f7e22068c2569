"""List the symbols that an object file needs from outside. llvmlite has no call for that."""

import struct
from collections.abc import Iterator

# Both are 64-bit and little-endian, as are all the processors that numba supports.
_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"
_SHT_SYMTAB, _LC_SYMTAB = 2, 2
_MACH_O_HEADER_BYTES = 32
# The bits of a Mach-O symbol's type that give its kind. All are clear for an undefined one.
_N_TYPE = 0x0E
# The loader makes this table itself.
_OFFSET_TABLE = "_GLOBAL_OFFSET_TABLE_"


def _string(code: bytes, start: int) -> str:
    return code[start : code.index(b"\0", start)].decode()


def _in_elf(code: bytes) -> Iterator[str]:
    start, step, count = struct.unpack_from("<40xQ10xHH", code)
    # Each section's type, offset and size, and the section that holds its strings.
    sections = [struct.unpack_from("<4xI16xQQI", code, start + i * step) for i in range(count)]
    for kind, offset, size, strings in sections:
        if kind == _SHT_SYMTAB:
            for name, section in struct.iter_unpack("<I2xH16x", code[offset : offset + size]):
                if name and not section:
                    yield _string(code, sections[strings][1] + name)


def _in_mach_o(code: bytes) -> Iterator[str]:
    (commands,), place = struct.unpack_from("<16xI", code), _MACH_O_HEADER_BYTES
    symbol = struct.Struct("<IB11x")
    for _ in range(commands):
        command, size = struct.unpack_from("<II", code, place)
        if command == _LC_SYMTAB:
            offset, count, strings = struct.unpack_from("<8xIII", code, place)
            for name, kind in symbol.iter_unpack(code[offset : offset + count * symbol.size]):
                if not kind & _N_TYPE:
                    yield _string(code, strings + name).removeprefix("_")
        place += size


def undefined_symbols(code: bytes) -> set[str]:
    """Their names as C spells them."""
    if code.startswith(_ELF):
        return set(_in_elf(code)) - {_OFFSET_TABLE}
    if code.startswith(_MACH_O):
        return set(_in_mach_o(code))
    raise RuntimeError("the machine code is in neither 64-bit ELF nor Mach-O")
