"""Which reader a path needs."""

import contextlib
import glob
from collections import Counter
from pathlib import Path

from ..errors import InputError, Notice
from .contents import Contents
from .frames import reading
from .instruments import zeiss
from .instruments.nikon import is_copy, read_xtekct
from .instruments.skyscan import is_skyscan_log, read_log
from .readers import mrc, npy, png
from .readers.folders import PNG_SUFFIXES, TIFF_SUFFIXES
from .readers.hdf5 import HDF5_SUFFIXES, is_hdf5, read_hdf5
from .readers.images import read_images

_BY_FIJI = "open it in Fiji, and save it as a 16- or 32-bit grey TIFF stack"
_BY_MATLAB = "load it with scipy.io.loadmat (h5py for version 7.3), and save it with tifffile.imwrite"
_BY_ROSETTA = "save it as TIFF or MRC from DigitalMicrograph, or through Fiji or RosettaSciIO"
# The name, its suffixes, how its files begin, and the way to convert it.
_FOREIGN = (
    ("Gatan DM3", (".dm3",), b"\0\0\0\3", _BY_ROSETTA),
    ("Gatan DM4", (".dm4",), b"\0\0\0\4", _BY_ROSETTA),
    ("MATLAB MAT", (".mat",), b"MATLAB 5", _BY_MATLAB),
    ("JPEG", (".jpg", ".jpeg"), b"\xff\xd8\xff", f"it has lost detail, so find the originals, or {_BY_FIJI}"),
    ("BMP", (".bmp",), None, _BY_FIJI),
    ("DICOM", (".dcm",), None, _BY_FIJI),
    ("FITS", (".fits", ".fit"), b"SIMPLE  =", _BY_FIJI),
    ("ESRF EDF", (".edf",), None, "convert it to NXtomo with nxtomomill"),
    ("NumPy NPZ", (".npz",), None, "save the scan alone with numpy.save, or call dgm_tomo.reconstruct"),
    ("Zeiss TXM", (".txm",), None, "it is a finished volume, so give the .txrm"),
    ("SerialEM mdoc", (".mdoc",), None, "it only describes a scan, so give the MRC stack beside it"),
    ("Waygate PCA", (".pca",), None, "give its folder, with the geometry's flags and --angles NAME.pcp"),
)


def contents_of(
    path: Path, datasets: tuple[str | None, str | None, str | None] = (None,) * 3, wants_angles: bool = False
) -> Contents:
    """What a file, folder or glob holds, from the reader of its format.

    `datasets` are the names of an HDF5 file's frames, keys and angles. `wants_angles` says that the user
    gave none.
    """
    if is_hdf5(path):
        try:
            return read_hdf5(path.absolute(), *datasets)
        except InputError:
            if path.suffix.lower() == ".mat" and not any(datasets):
                _refuse_foreign(path, path.suffix)
            raise
    if any(datasets):
        raise InputError(f"{path} is not an HDF5 file: leave the dataset names out")
    if not path.is_file():
        return _series(path, wants_angles)
    with reading(path), path.open("rb") as file:
        start, suffix = file.read(256), path.suffix.lower()
    if not start:
        raise InputError(f"{path} is empty: copy it again")
    if start[:2] in (b"II", b"MM") and (b"*" in start[2:4] or b"+" in start[2:4]):
        return read_images(path)
    if start.startswith(png.SIGNATURE):
        return read_images(path, are_png=True)
    if start.startswith(npy.SIGNATURE):
        return Contents(npy.NpyFrames(path.absolute()))
    if suffix.startswith(".xtek"):
        return read_xtekct(path.absolute(), wants_angles)
    if suffix == ".log":
        return read_log(path.absolute())
    if suffix in zeiss.SUFFIXES:
        return zeiss.read_txrm(path.absolute())
    if mrc.is_mrc(path, start):
        return mrc.read_mrc(path.absolute(), wants_angles)
    _refuse_foreign(path, suffix, start)
    if suffix in (*HDF5_SUFFIXES, ".npy"):
        kind = "a NumPy" if suffix == ".npy" else "an HDF5"
        raise InputError(f"{path} is not {kind} file, whatever its name: check that it is whole")
    return read_images(path)


def _series(source: Path, wants_angles: bool) -> Contents:
    """The contents of a folder or glob. A scanner's own file in it is read, unless angles were given."""
    entries = list(source.iterdir()) if source.is_dir() else list(map(Path, glob.glob(str(source))))
    own = sorted(path for path in entries if source.is_dir() and path.is_file() and _describes_a_scan(path))
    if wants_angles and len(own) > 1:
        raise InputError(f"{source} holds several scans ({own[0].name}, {own[1].name}): name one")
    if wants_angles and own:
        return contents_of(own[0], wants_angles=True)
    suffixes = Counter(path.suffix.lower() for path in entries)
    if suffixes and not suffixes.keys() & (TIFF_SUFFIXES + PNG_SUFFIXES):
        _refuse_foreign(source, commonest := suffixes.most_common(1)[0][0])
        if commonest in (*mrc.SUFFIXES, *zeiss.SUFFIXES, *HDF5_SUFFIXES, ".npy"):
            raise InputError(f"{source} holds {commonest} files: name one stack, or join its frames into one")
    contents = read_images(source)
    contents.notices += [
        Notice(
            "unused-geometry", f"the geometry in {path} is not used", "to use it, give that file as the input"
        )
        for path in own[:1]
    ]
    return contents


def _describes_a_scan(path: Path) -> bool:
    """Whether it is a Nikon or SkyScan scan's own file."""
    suffix = path.suffix.lower()
    if suffix != ".log" or path.stem.lower().endswith(("_rec", "_rectmp")):  # NRecon's copies
        return suffix.startswith(".xtek") and not is_copy(path)
    with contextlib.suppress(InputError):
        return is_skyscan_log(path)
    return False


def _refuse_foreign(path: Path, suffix: str, start: bytes = b"") -> None:
    for name, suffixes, magic, remedy in _FOREIGN:
        if suffix.lower() in suffixes or (magic and start.startswith(magic)):
            raise InputError(f"{path} is in the {name} format, which is not read: {remedy}")
