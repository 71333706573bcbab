"""Files of programs that jaxdd cannot read, recognised so that the error names their format."""

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_HEAD = 2**16  # how many bytes at the start of a file are searched
_GZIP = b"\x1f\x8b"
_TABLE = "a table with the columns x, y, bx and by"
_CUT = (
    "jaxdd has only straight edge dislocations along z: write the points where the lines cross "
    f"one plane as {_TABLE}, and tz for the direction of each line"
)
_FIND = f"Find the dislocations first, as OVITO's analysis does, and write them as {_TABLE}"

# For each format: a pattern that identifies it, its name, and advice. The first match counts.
_FORMATS = (
    (rb"\ACA_FILE_VERSION\s", "a Crystal Analysis (.ca) file of OVITO, with lines in 3D", _CUT),
    (
        rb"^[ \t]*(dataFileVersion|numFileSegments|nodalData|domainDecomposition)[ \t]*=",
        "a ParaDiS data file, with a network of lines in 3D",
        _CUT,
    ),
    (
        rb"^[ \t]*(num[XYZ](doms|cells)|mobilityLaw|timestepIntegrator|burgMag|rTol)[ \t]*=",
        "a ParaDiS control file, with settings but no dislocations",
        f"Give the settings as options, and the dislocations as {_TABLE}",
    ),
    (rb"\A# ExaDiS restart file", "an ExaDiS restart file, with a network of lines in 3D", _CUT),
    (rb"\AITEM: (TIMESTEP|TIME|UNITS)\b", "a LAMMPS dump, with atoms", _FIND),
    (rb"^[ \t]*\S+[ \t]+\S+[ \t]+xlo[ \t]+xhi\b", "a LAMMPS data file, with atoms", _FIND),
    (rb"\ANumber of particles[ \t]*=", "an AtomEye CFG file, with atoms", _FIND),
    (
        rb"\A# vtk DataFile|\A(<\?xml[^>]*>\s*)?<VTKFile\b",
        "a VTK file",
        f"Export its dislocations as {_TABLE}, and tz if the lines differ in direction",
    ),
    (
        rb"\A\d+[ \t\r]*\n[^\n]*\b(Lattice|Properties)=",
        "an extended XYZ file, which is written for other programs and cannot be read",
        f"Use a .nc file, or {_TABLE}",
    ),
    (
        rb"\AMATLAB \d\.\d MAT-file",
        "a binary MATLAB file",
        f"Save 2dDDD's matrix as text, with save('rn.txt', 'rn', '-ascii'), or write {_TABLE}",
    ),
    (rb"\A\x93NUMPY", "a NumPy .npy file", f"Load it and build a System, or write {_TABLE}"),
)


@contextmanager
def naming_foreign(path: Path) -> Iterator[None]:
    """If reading `path` fails and it is in another program's format, the error says that instead.

    Looking only after a failure means that no readable file is ever taken for a foreign one.
    """
    try:
        yield
    except (ValueError, MemoryError):
        if refusal := refusal_of(path):
            raise ValueError(refusal) from None
        raise


def refusal_of(path: Path) -> str | None:
    """Return the error message for a file in a known foreign format, or None for any other."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD)
    is_packed = head.startswith(_GZIP)
    text = _plain(_unpacked(head) if is_packed else head)
    for mark, name, remedy in _FORMATS:
        if re.search(mark, text, re.MULTILINE):
            return f"{path} is {name}. {remedy}."
    return f"{path} is compressed with gzip; unpack it first." if is_packed else None


def _unpacked(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=zlib.MAX_WBITS + 16).decompress(head, _HEAD)
    except zlib.error:
        return b""


def _plain(head: bytes) -> bytes:
    """Return the bytes with UTF-16 recoded as UTF-8, and no byte-order mark or leading space."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        head = head.decode("utf-16", errors="replace").encode()
    return head.removeprefix(codecs.BOM_UTF8).lstrip()
