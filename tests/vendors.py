"""The smallest files that vendors' libraries accept, around pixels that a test knows."""

import io
import itertools
import json
import struct
from fractions import Fraction

import av
import numpy as np
import pydicom
import tifffile
from PIL import Image


def jpeg(pixels, **options):
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "JPEG", quality=98, subsampling=0, **options)
    return content.getvalue()


def tiles_of(pixels, side):
    rows, columns = (range(0, size, side) for size in pixels.shape[:2])
    return [pixels[top : top + side, left : left + side] for top in rows for left in columns]


def write_mirax(path, pixels, side, absent=()):
    """0.25 µm, in PNG tiles."""
    folder, data, entries = path.with_suffix(""), b"", []
    folder.mkdir()
    path.write_bytes(jpeg(pixels[::8, ::8]))
    for number, tile in enumerate(tiles_of(pixels, side)):
        content = io.BytesIO()
        Image.fromarray(tile).save(content, "PNG")
        if number not in absent:
            entries += [number, len(data), content.tell(), 0]
            data += content.getvalue()
    (folder / "Data0000.dat").write_bytes(data)
    start = len(b"01.02slide")
    pointers = [start + 8, start + 8, start + 12, 0, start + 20, len(entries) // 4, 0]
    (folder / "Index.dat").write_bytes(b"01.02slide" + np.array(pointers + entries, "<i4").tobytes())
    (folder / "Slidedat.ini").write_text(f"""[GENERAL]
SLIDE_VERSION=01.03
SLIDE_ID=slide
IMAGENUMBER_X={pixels.shape[1] // side}
IMAGENUMBER_Y={pixels.shape[0] // side}
OBJECTIVE_MAGNIFICATION=20
CameraImageDivisionsPerSide=1
[HIERARCHICAL]
INDEXFILE=Index.dat
HIER_COUNT=1
NONHIER_COUNT=1
HIER_0_NAME=Slide zoom level
HIER_0_COUNT=1
HIER_0_VAL_0=ZoomLevel_0
HIER_0_VAL_0_SECTION=LEVEL_0
NONHIER_0_NAME=Scan data layer
NONHIER_0_COUNT=1
NONHIER_0_VAL_0=Nothing
[DATAFILE]
FILE_COUNT=1
FILE_0=Data0000.dat
[LEVEL_0]
IMAGE_CONCAT_FACTOR=0
OVERLAP_X=0
OVERLAP_Y=0
MICROMETER_PER_PIXEL_X=0.25
MICROMETER_PER_PIXEL_Y=0.25
IMAGE_FILL_COLOR_BGR=16777215
IMAGE_FORMAT=PNG
DIGITIZER_WIDTH={side}
DIGITIZER_HEIGHT={side}
""")


def write_vms(path, pixels):
    """0.5 µm, in two JPEG files side by side."""
    for name, part in zip(("left", "right", "map"), (*np.hsplit(pixels, 2), pixels[::4, ::4]), strict=True):
        path.with_name(f"{name}.jpg").write_bytes(jpeg(part, restart_marker_rows=1))
    height, width = pixels.shape[:2]
    path.write_text(
        "[Virtual Microscope Specimen]\nNoLayers=1\nNoJpegColumns=2\nNoJpegRows=1\nImageFile=left.jpg\n"
        f"ImageFile(1,0)=right.jpg\nMapFile=map.jpg\nPhysicalWidth={width * 500}\nPhysicalHeight={height * 500}\n"
    )


def write_dicom_level(path, pixels, side, micrometres, kind="ORIGINAL\\PRIMARY\\VOLUME\\NONE", series="1.2.3"):
    measures, shared, data = pydicom.Dataset(), pydicom.Dataset(), pydicom.Dataset()
    measures.PixelSpacing, shared.PixelMeasuresSequence = [micrometres / 1000] * 2, [measures]
    tiles = tiles_of(np.pad(pixels, [(0, -size % side) for size in pixels.shape[:2]] + [(0, 0)]), side)
    data.update({
        "SOPClassUID": pydicom.uid.VLWholeSlideMicroscopyImageStorage, "SOPInstanceUID": f"{series}.{len(pixels)}",
        "SeriesInstanceUID": series, "ImageType": kind.split("\\"), "DimensionOrganizationType": "TILED_FULL",
        "TotalPixelMatrixRows": pixels.shape[0], "TotalPixelMatrixColumns": pixels.shape[1], "Rows": side,
        "Columns": side, "NumberOfFrames": len(tiles), "SamplesPerPixel": 3, "PhotometricInterpretation": "RGB",
        "PlanarConfiguration": 0, "BitsAllocated": 8, "BitsStored": 8, "HighBit": 7, "PixelRepresentation": 0,
        "TotalPixelMatrixFocalPlanes": 1, "SharedFunctionalGroupsSequence": [shared],
        "PixelData": np.stack(tiles).tobytes(),
    })  # fmt: skip
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    data.save_as(path, enforce_file_format=True)


def write_grey_dicom(path, stack, names, side=32, kept=None, compressed=False):
    """A (z, c, y, x) stack of 0.5 and 2 µm. With `kept`, only the frames of these numbers, each with its place."""

    def item(**values):
        data = pydicom.Dataset()
        data.update(values)
        return data

    depth, count, height, width = stack.shape
    places = list(itertools.product(range(count), range(depth), range(0, height, side), range(0, width, side)))
    places = places if kept is None else [places[number] for number in kept]
    padded = np.pad(stack, [(0, 0), (0, 0), (0, side), (0, side)])
    frames = np.stack([padded[z, c, top : top + side, left : left + side] for c, z, top, left in places])
    measures = item(PixelSpacing=[0.0005] * 2, SpacingBetweenSlices=0.002)
    data = item(
        SOPClassUID=pydicom.uid.VLWholeSlideMicroscopyImageStorage, SOPInstanceUID=f"1.2.3.{height}",
        SeriesInstanceUID="1.2.3", ImageType=["ORIGINAL", "PRIMARY", "VOLUME", "NONE"], Rows=side, Columns=side,
        TotalPixelMatrixRows=height, TotalPixelMatrixColumns=width, TotalPixelMatrixFocalPlanes=depth,
        DimensionOrganizationType="TILED_FULL" if kept is None else "TILED_SPARSE", NumberOfFrames=len(frames),
        SamplesPerPixel=1, PhotometricInterpretation="MONOCHROME2", BitsAllocated=16, BitsStored=16, HighBit=15,
        PixelRepresentation=0, SharedFunctionalGroupsSequence=[item(PixelMeasuresSequence=[measures])],
        OpticalPathSequence=[
            item(OpticalPathIdentifier=str(at), OpticalPathDescription=name) for at, name in enumerate(names)
        ],
        PixelData=frames.astype("<u2").tobytes(),
    )  # fmt: skip
    if kept is not None:
        data.PerFrameFunctionalGroupsSequence = [
            item(
                OpticalPathIdentificationSequence=[item(OpticalPathIdentifier=str(c))],
                PlanePositionSlideSequence=[
                    item(
                        RowPositionInTotalImagePixelMatrix=top + 1,
                        ColumnPositionInTotalImagePixelMatrix=left + 1,
                        ZOffsetInSlideCoordinateSystem=2 * z,
                    )
                ],
            )
            for c, z, top, left in places
        ]
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    if compressed:
        data.compress(pydicom.uid.RLELossless)
    data.save_as(path, enforce_file_format=True)


def write_lsm(path, pixels, channels):
    """A (c, y, x) image of 0.5 µm, tagged as RGB as ZEN does. `channels` gives each name's display colour."""
    names = b"".join(struct.pack("<I", len(name) + 1) + f"{name}\0".encode() for name in channels)
    tints, count = b"".join(bytes((*colour, 0)) for colour in channels.values()), len(channels)
    listed = struct.pack("<6I", 24 + len(tints + names), count, count, 24, 24 + len(tints), 0) + tints + names
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"] = 0x0400494C, info.nbytes
    info["DimensionChannels"], info["DimensionY"], info["DimensionX"] = pixels.shape
    info["DimensionZ"] = info["DimensionTime"] = 1
    info["VoxelSizeX"] = info["VoxelSizeY"] = 5e-7
    for _ in range(2):  # the first pass finds where the list of channels will lie
        with tifffile.TiffWriter(path) as tiff:
            options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
            tiff.write(pixels, extratags=[(34412, "B", info.nbytes, info.tobytes(), True)], **options)
            tiff.write(pixels[:3, ::4, ::4].astype("u1"), subfiletype=1, **options)
        info["OffsetChannelColors"] = path.stat().st_size
    path.write_bytes(path.read_bytes() + listed)


def write_ndtiff(folder, stack, names):
    """A 16-bit (t, c, y, x) stack, whose channels only the index names."""
    folder.mkdir()
    height, width = stack.shape[2:]
    summary, index = json.dumps({"Prefix": "a", "PixelSize_um": 0.5}).encode().ljust(64), b""
    file = b"II*\0" + struct.pack("<6I", 28 + len(summary), 483729, 3, 0, 2355492, len(summary)) + summary
    for number, (time, channel) in enumerate(np.ndindex(stack.shape[:2])):
        content, own = stack[time, channel].astype("<u2").tobytes(), b'{"Camera": "a"} '
        start = len(file) + 2 + 9 * 12 + 4
        tags = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 278: height, 279: len(content)}
        entries = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in tags.items())
        entries += struct.pack("<HHII", 51123, 2, len(own), start + len(content))
        following = 0 if number + 1 == len(stack) * len(names) else start + len(content + own)
        file += struct.pack("<H", 9) + entries + struct.pack("<I", following) + content + own
        for text in (json.dumps({"time": time, "channel": names[channel]}), "a_NDTiffStack.tif"):
            index += struct.pack("<I", len(text)) + text.encode()
        index += struct.pack("<8I", start, width, height, 1, 0, start + len(content), len(own), 0)
    (folder / "a_NDTiffStack.tif").write_bytes(file)
    (folder / "NDTiff.index").write_bytes(index)


def write_ventana(path, pixels, side, shared, rows=2):
    """0.25 µm, in rows of two tiles that each share `shared` pixels with their neighbours."""
    step = side - shared
    stored = np.vstack(
        [np.hstack([pixels[row * step :][:side, at : at + side] for at in (0, step)]) for row in range(rows)]
    )
    # Tiles count from the lower left, back and forth.
    joints = [
        ("RIGHT", 1, 2, shared, 0),
        ("RIGHT", 4, 3, shared, 0),
        ("UP", 1, 4, 0, shared),
        ("UP", 2, 3, 0, shared),
    ]
    stitching = "".join(
        f'<TileJointInfo FlagJoined="1" Confidence="100" Direction="{way}" Tile1="{one}" Tile2="{other}" '
        f'OverlapX="{x}" OverlapY="{y}"/>'
        for way, one, other, x, y in joints[: rows**2]
    )
    scanner = '<iScan Magnification="40" ScanRes="0.25" Z-layers="1"/>'
    layout = (
        f'<EncodeInfo Ver="2"><SlideStitchInfo><ImageInfo AOIScanned="1" Width="{side}" Height="{side}" '
        f'NumRows="{rows}" NumCols="2" Pos-X="0" Pos-Y="0">{stitching}</ImageInfo></SlideStitchInfo>'
        '<AoiOrigin><AOI0 OriginX="0" OriginY="0"/></AoiOrigin></EncodeInfo>'
    )
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for image, name, xmp in ((pixels[:32, :16], "Label Image", scanner), (stored, "level=0 mag=40", layout)):
            tags = [(700, 1, len(xmp), xmp.encode())]
            tiff.write(
                image, tile=(side, side), description=name, software="Ventana", metadata=None, extratags=tags
            )


def write_leica(path, scans):
    """An overview of the glass, then scans of 0.5 µm, each at its (row, column)."""
    images = [
        (np.full((64, 32, 3), 200, np.uint8), 16_000, (0, 0)),
        *((scan, 500, at) for at, scan in scans.items()),
    ]
    described = "".join(
        f'<image name="image_{number}"><pixels><dimension sizeX="{pixels.shape[1]}" sizeY="{len(pixels)}" r="0" '
        f'ifd="{number}"/></pixels><view sizeX="{pixels.shape[1] * size}" sizeY="{len(pixels) * size}" '
        f'offsetX="{at[1] * size}" offsetY="{at[0] * size}"/><scanSettings><objectiveSettings><objective>20'
        "</objective></objectiveSettings><illuminationSettings><illuminationSource>brightfield"
        "</illuminationSource></illuminationSettings></scanSettings></image>"
        for number, (pixels, size, at) in enumerate(images)
    )
    xml = (
        '<?xml version="1.0"?><scn xmlns="http://www.leica-microsystems.com/scn/2010/10/01">'
        f'<collection sizeX="512000" sizeY="1024000">{described}</collection></scn>'
    )
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        for number, (pixels, size, _) in enumerate(images):
            options = {"resolution": (1e7 / size,) * 2, "resolutionunit": 3, "metadata": None}
            tiff.write(pixels, tile=(32, 32), description=None if number else xml, **options)


def write_philips(path, pixels, side, absent=()):
    """0.25 µm, with one reduced level. Both are padded to whole tiles."""

    def attribute(name, content):
        return f'<Attribute Name="{name}">{content}</Attribute>'

    def array(name, kind, items):
        return attribute(
            name,
            "<Array>"
            + "".join(f'<DataObject ObjectType="{kind}">{item}</DataObject>' for item in items)
            + "</Array>",
        )

    spacings = [
        attribute("DICOM_PIXEL_SPACING", f"&quot;{size}&quot; &quot;{size}&quot;") for size in (0.00025, 0.0005)
    ]
    scan = attribute("PIM_DP_IMAGE_TYPE", "WSI") + spacings[0]
    scan += array("PIIM_PIXEL_DATA_REPRESENTATION_SEQUENCE", "PixelDataRepresentation", spacings)
    scans = array("PIM_DP_SCANNED_IMAGES", "DPScannedImage", [scan])
    xml = f'<DataObject ObjectType="DPUfsImport">{scans}</DataObject>'
    with tifffile.TiffWriter(path) as tiff:
        for level, image in enumerate((pixels, pixels[::2, ::2])):
            padded = np.pad(image, [(0, -size % side) for size in image.shape[:2]] + [(0, 0)])
            tiles = (
                None if not level and at in absent else tile for at, tile in enumerate(tiles_of(padded, side))
            )
            tiff.write(
                tiles, shape=padded.shape, dtype="u1", tile=(side, side), compression="zlib", subfiletype=level,
                software="Philips DP v1.0", metadata=None, description="level=1" if level else xml,
            )  # fmt: skip


def _nikon_variant(name, value):
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = struct.pack("BB", kind, len(name) + 1) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_nikon_variant(*item) for item in value.items())
        return head + struct.pack("<IQ", len(value), len(head) + 12 + len(body)) + body + bytes(8 * len(value))
    return head + (
        f"{value}\0".encode("utf-16-le") if kind == 8 else struct.pack({1: "?", 3: "<I", 6: "<d"}[kind], value)
    )


def write_nd2(path, stack, names, written=None, micrometres=0.5, milliseconds=None):
    """A (t, z, y, x, component) stack, 0.25 s and 2 µm apart. One name for three components means colour."""
    times, depth, height, width, count = stack.shape
    frames, bits = stack.reshape(-1, height, width, count)[:written], 8 * stack.itemsize
    spectrum = {"uiCount": 1, "pPoint": {"Point0": {"eType": 4, "dWavelength": 500.0, "dTValue": 1.0}}}
    light = {"pFluorescentProbe": {"m_ExcitationSpectrum": spectrum, "m_EmissionSpectrum": spectrum}}
    planes = {
        f"a{at}": {"sDescription": name, "uiCompCount": count // len(names), **light}
        for at, name in enumerate(names)
    }
    inner = {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": 2.0}}
    described = {
        "ImageAttributesLV!": ("SLxImageAttributes", {
            "uiWidth": width, "uiWidthBytes": width * count * stack.itemsize, "uiHeight": height, "uiComp": count,
            "uiBpcInMemory": bits, "uiBpcSignificant": bits, "uiSequenceCount": len(frames), "eCompression": 2,
        }),
        "ImageMetadataSeqLV|0!": ("SLxPictureMetadata", {
            "bCalibrated": bool(micrometres), "dCalibration": float(micrometres),
            "sPicturePlanes": {"uiCount": len(names), "sPlaneNew": planes},
        }),
        "ImageMetadataLV!": ("SLxExperiment", {
            "eType": 1, "uLoopPars": {"uiCount": times, "dStart": 0.0, "dPeriod": 250.0, "dDuration": 0.0},
            "ppNextLevelEx": {"i0000000000": inner},
        }),
    }  # fmt: skip
    chunks = {name: _nikon_variant(*content) for name, content in described.items()}
    chunks |= {f"ImageDataSeq|{at}!": bytes(8) + frame.tobytes() for at, frame in enumerate(frames)}
    if milliseconds is not None:
        chunks["CustomData|AcqTimesCache!"] = np.array(milliseconds, "<f8").tobytes()

    def chunk(name, content, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.encode().ljust(room, b"\0") + content

    file, index = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, content in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(file), len(content))
        file += chunk(name, content)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(file))
    path.write_bytes(file + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index, 32))


def write_lif(path, images):
    """Named 8-bit images, of 0.5 µm and 2 µm in z.

    They are (z, c, y, x) stacks, which are XZ scans if they have one row, or (y, x, 3) colour, stored blue first.
    """
    elements, blocks = "", b""
    for number, (name, pixels) in enumerate(images.items()):
        colour = pixels.ndim == 3
        stored = np.ascontiguousarray(pixels[..., ::-1] if colour else pixels)
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="{(3 - at) * colour}" Resolution="8" Min="0" Max="255" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" BitInc="0" '
            f'BytesInc="{at * stored.strides[2 if colour else 1]}"/>'
            for at in range(stored.shape[2 if colour else 1])
        )
        axes = {1: (1, 5e-7), 2: (0, 5e-7)} if colour else {1: (3, 5e-7), 2: (2, 5e-7), 3: (0, 2e-6)}
        dimensions = "".join(
            f'<DimensionDescription DimID="{kind}" NumberOfElements="{stored.shape[axis]}" Origin="0" Unit="m" '
            f'Length="{step * (stored.shape[axis] - 1)}" BytesInc="{stored.strides[axis]}" BitInc="0"/>'
            for kind, (axis, step) in axes.items()
            if stored.shape[axis] > 1
        )
        key = f"MemBlock_{number}"
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>'
            f'{dimensions}</Dimensions></ImageDescription></Image></Data><Memory Size="{stored.nbytes}" '
            f'MemoryBlockID="{key}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(key), 0x2A, stored.nbytes, 0x2A, len(key))
        blocks += key.encode("utf-16-le") + stored.tobytes()
    project = f'<Element Name="project"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    path.write_bytes(
        struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le") + blocks
    )


def write_czi(path, blocks, described=""):
    """8-bit grey blocks, as (compression, content, {axis: (start, size, stored size)})."""

    def segment(name, content):
        return struct.pack("<16sqq", name.encode(), len(content), len(content)) + content

    image = f"<Information><Image>{described}</Image></Information>"
    xml = f"<ImageDocument><Metadata>{image}</Metadata></ImageDocument>"
    first = 32 + 512
    body, directory = segment("ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode()), b""
    for compression, content, axes in blocks:
        reduced = any(size != stored for _, size, stored in axes.values())
        entry = struct.pack("<2siqiiB5xi", b"DV", 0, first + len(body), 0, compression, reduced, len(axes))
        for axis, (start, size, stored) in axes.items():
            entry += struct.pack("<4siifi", axis.encode(), start, size, 0, stored)
        body += segment(
            "ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(content)) + entry.ljust(240, b"\0") + content
        )
        directory += entry
    header = struct.pack("<ii40xiqqiq", 1, 0, 0, first + len(body), first, 0, 0).ljust(512, b"\0")
    listing = segment("ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + directory)
    path.write_bytes(segment("ZISRAWFILE", header) + body + listing)


def write_video(path, frames, codec, pixel_format, times=None, rate=25, **options):
    with av.open(str(path), "w") as video:
        stream = video.add_stream(codec, rate, {key: str(value) for key, value in options.items()})
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], pixel_format
        for at, pixels in zip(times or range(len(frames)), frames, strict=True):
            kind = (
                {3: "rgb24", 4: "rgba"}[pixels.shape[2]]
                if pixels.ndim == 3
                else {1: "gray", 2: "gray16le"}[pixels.itemsize]
            )
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), kind)
            frame.pts, frame.time_base = at, Fraction(1, rate)
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
