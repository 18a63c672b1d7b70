"""Scans written as instruments write them."""

import struct

import mrcfile
import numpy as np

from tests.cases import write


def ini(section, entries):
    return f"[{section}]\n" + "".join(
        f"{key}={value}\n" for key, value in entries.items() if value is not None
    )


def nikon(folder, frames, step, **changes):
    count, rows, columns = frames.shape
    for k, frame in enumerate(frames, 1):
        write(folder / f"part 2_{k:04d}.tif", frame)
    entries = {
        "Name": "part 2",
        "InputSeparator": "_",
        "InputFolderName": "",
        "Units": "mm",
        "WhiteLevel": 6e4,
    }
    entries |= {
        "SrcToObject": 30.0,
        "SrcToDetector": 120.0,
        "DetectorPixelSizeX": 1.0,
        "DetectorPixelSizeY": 1.0,
    }
    entries |= {"DetectorPixelsX": columns, "DetectorPixelsY": rows, "Projections": count}
    (path := folder / "part 2.xtekct").write_text(
        ini("XTekCT", entries | {"InitialAngle": 0, "AngularStep": step} | changes)
    )
    return path


def skyscan(folder, frames, step, changes=None):
    count, rows, columns = frames.shape
    for k, frame in enumerate(frames):
        write(folder / f"bone1{k:08d}.tif", frame)
    write(folder / "bone1_spr.tif", frames[0, :4])
    entries = {"Filename Prefix": "bone1", "Filename Index Length": 8, "Number Of Files": count}
    entries |= {"Number Of Rows": rows, "Number Of Columns": columns, "Image Pixel Size (um)": 250.0}
    entries |= {"Object to Source (mm)": 30.0, "Camera to Source (mm)": 120.0, "Reference Intensity": 60000}
    entries |= {"Rotation Step (deg)": step, "Rotation Direction": "CC", "Scanning Trajectory": "ROUND"}
    text = ini("System", {"Scanner": "SkyScan"}) + ini("Acquisition", entries | (changes or {}))
    (path := folder / "bone1.log").write_text(text + ini("Reconstruction", {"Pixel Size (um)": 1}))
    return path


def mrc(path, frames, angstroms=0):
    with mrcfile.new(path, frames, overwrite=True) as file:
        file.voxel_size = angstroms
    return path


def mdoc(degrees, title=""):
    sections = (
        f"[ZValue = {k}]\nTiltAngle = {angle}\nRotationAngle = 5\n\n" for k, angle in enumerate(degrees)
    )
    return f"PixelSpacing = 7.5\n\n[T = {title}]\n\n" + "".join(sections)


def zeiss(path, frames, degrees, reference=None, changes=None):
    count, rows, columns = frames.shape
    whole = {
        "NoOfImages": count,
        "ImageHeight": rows,
        "ImageWidth": columns,
        "DataType": 5,
        "XrayGeometry": 1,
    }
    real = {
        "Angles": degrees,
        "PixelSize": 250,
        "StoRADistance": [-30] * count,
        "DtoRADistance": [90] * count,
    }
    streams = {f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()}
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in real.items()}
    streams |= {f"ImageData{k // 100 + 1}/Image{k + 1}": frame for k, frame in enumerate(frames)}
    if reference is not None:
        streams |= {"ReferenceData/Image": np.float32(reference), "ReferenceData/DataType": np.int32(10)}
    path.write_bytes(_ole({name: value.tobytes() for name, value in (streams | (changes or {})).items()}))
    return path


def _ole(streams):
    """A compound file. Streams are padded to whole sectors, which spares it a mini stream."""
    size, none, end = 4096, 0xFFFFFFFF, 0xFFFFFFFE
    chain, body, entries = [0xFFFFFFFD], b"", [["Root Entry", 5, none, none, end, 0]]

    def stored(content):
        nonlocal body
        first, count = len(chain), -(-len(content) // size)
        chain.extend([*range(first + 1, first + count), end])
        body += content.ljust(count * size, b"\0")
        return first, count * size

    def entered(parent, name, kind, place=(0, 0)):
        entries.append([name, kind, entries[parent][3], none, *place])
        entries[parent][3] = len(entries) - 1
        return len(entries) - 1

    folders = {}
    for name, content in streams.items():
        folder, own = name.split("/")
        if folder not in folders:
            folders[folder] = entered(0, folder, 1)
        entered(folders[folder], own, 2, stored(content))
    directory = b"".join(
        struct.pack("<64sHBB3I36xIQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, none, *rest)
        for name, kind, *rest in entries
    )
    first, length = stored(directory)
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10I", 62, 4, 0xFFFE, 12, 6, length // size, 1, first, 0, size, end, 0, end, 0, 0
    )
    table = struct.pack(f"<{len(chain)}I", *chain)
    return header.ljust(512, b"\xff").ljust(size, b"\0") + table.ljust(size, b"\xff") + body
