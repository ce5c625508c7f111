"""Image files as other programs save them."""

import importlib.util
import struct
import subprocess
import sys
import zlib

import cv2
import numpy as np
import OpenEXR
import pytest
import tifffile
from PIL import Image

from splat_ssim.support import imagefile
from splat_ssim.support.errors import UserError
from splat_ssim.support.imagefile import image_size, premultiplied, read_image

RGBA = np.random.default_rng(0).uniform(0.1, 1, (9, 13, 4)).astype(np.float32)
RGB, GREY, ALPHA = RGBA[..., :3], RGBA[..., 0], RGBA[..., 3]
OVER_BLACK = np.dstack([RGB * ALPHA[..., None], ALPHA])
GREY_RGB = np.dstack([GREY] * 3)


def levels(pixels, top=65535):
    return (pixels * top).round().astype(np.uint16 if top > 255 else np.uint8)


def tiff(pixels, photometric="rgb", **options):
    return lambda path: tifffile.imwrite(path, pixels, photometric=photometric, **options)


def netpbm(magic, pixels, top):
    header = f"{magic}\n# a comment\n13 9\n{top}\n".encode()
    return lambda path: path.write_bytes(header + levels(pixels, top).astype(">u2").tobytes())


def exr(channels):
    return lambda path: OpenEXR.File({"type": OpenEXR.scanlineimage}, channels).write(str(path))


FILES = {
    "planar.tif": (RGB, tiff(levels(RGB).transpose(2, 0, 1), planarconfig="separate")),
    "planar 8.tif": (RGB, tiff(levels(RGB, 255).transpose(2, 0, 1), planarconfig="separate")),
    "white is zero.tif": (GREY_RGB, tiff(levels(1 - GREY), "miniswhite")),
    "white is zero 8.tif": (GREY_RGB, tiff(levels(1 - GREY, 255), "miniswhite")),
    "12 bits.tif": (GREY_RGB, tiff(levels(GREY, 4095), "minisblack", bitspersample=12)),
    "lzw.tif": (RGB, tiff(levels(RGB), compression="lzw", byteorder=">")),
    "alpha.tif": (OVER_BLACK, tiff(levels(RGBA), extrasamples=["unassalpha"])),
    "premultiplied.tif": (OVER_BLACK, tiff(levels(OVER_BLACK), extrasamples=["assocalpha"])),
    "infrared.tif": (RGB, tiff(levels(RGBA), extrasamples=["unspecified"])),
    "half.tif": (3 * RGB, tiff(np.float16(3 * RGB))),
    "double.tif": (RGB, tiff(np.float64(RGB))),
    "12 bits.pgm": (GREY_RGB, netpbm("P5", GREY, 4095)),
    "10 bits.ppm": (RGB, netpbm("P6", RGB, 1023)),
    "é 16.png": (OVER_BLACK, lambda path: cv2.imwrite(str(path), levels(RGBA)[..., [2, 1, 0, 3]])),
    "cmyk.tif": (RGB, lambda path: Image.fromarray(levels(RGB, 255)).convert("CMYK").save(path)),
    "float.pfm": (3 * RGB, lambda path: cv2.imwrite(str(path), 3 * RGB[..., ::-1])),
    "float.exr": (30 * RGB, exr({"RGB": 30 * RGB})),
    "half.exr": (OVER_BLACK, exr({"RGBA": np.float16(OVER_BLACK)})),
    "grey.exr": (GREY_RGB, exr({"Y": GREY.copy()})),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_at_its_true_range(tmp_path, name):
    wanted, write = FILES[name]
    write(tmp_path / name)
    assert image_size(tmp_path / name) == (13, 9)
    np.testing.assert_allclose(premultiplied(read_image(tmp_path / name)), wanted, atol=2e-3)


XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d"/></x:xmpmeta>'


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("kind", ["8 bits", "grey", "compressed", "16 bits", "in the XMP", "JPEG"])
def test_pixels_come_as_stored_whatever_the_orientation(tmp_path, kind, orientation):
    path, tag, wanted = tmp_path / "photo", (274, "H", 1, orientation, True), RGB
    if kind == "JPEG":
        image, exif = Image.fromarray(levels(RGB, 255)), Image.Exif()
        exif[274] = orientation
        image.save(path, "JPEG", exif=exif, quality=100, subsampling=0)
    elif kind == "grey":
        tiff(levels(GREY, 255), "minisblack", extratags=[tag])(path)
        wanted = GREY_RGB
    else:
        tag = (700, "B", None, XMP % orientation, True) if kind == "in the XMP" else tag
        pixels = levels(RGB, 65535 if kind == "16 bits" else 255)
        tiff(pixels, extratags=[tag], compression="zlib" if kind == "compressed" else None)(path)
    np.testing.assert_allclose(premultiplied(read_image(path)), wanted, atol=0.02)


def test_pixels_that_decode_to_another_size_than_the_headers_are_refused(tmp_path, monkeypatch):
    Image.new("RGB", (13, 9)).save(tmp_path / "a.png")
    monkeypatch.setattr(imagefile, "_decoded", lambda *_: np.zeros((13, 9, 3), np.uint8))
    with pytest.raises(UserError, match="header says 13x9, but its pixels decode to 9x13"):
        read_image(tmp_path / "a.png")


def png_with_a_transparent_colour(samples, bits, colour):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    height, width, channels = samples.shape
    digits = samples.reshape(height, -1, 1) >> np.arange(bits)[::-1] & 1
    rows = np.packbits(digits.reshape(height, -1).astype(np.uint8), axis=1)
    chunks = [
        chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, channels - 1, 0, 0, 0)),
        chunk(b"tEXt", b"Comment\0" + 2000 * b"a"),
        chunk(b"tRNS", np.array(colour, ">u2").tobytes()),
        chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))),
        chunk(b"IEND", b""),
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)


@pytest.mark.parametrize("bits", [1, 2, 4, 16])
def test_a_transparent_grey_that_the_decoders_would_lose_is_refused(tmp_path, bits):
    samples = np.ones((9, 13, 1), int)
    (tmp_path / "a.png").write_bytes(png_with_a_transparent_colour(samples, bits, [1]))
    with pytest.raises(UserError, match="save it with an alpha channel"):
        read_image(tmp_path / "a.png")


@pytest.mark.parametrize("bits, channels", [(8, 1), (8, 3), (16, 3)])
def test_a_png_keeps_its_transparent_colour(tmp_path, bits, channels):
    white = 2**bits - 1
    samples = np.random.default_rng(0).integers(0, white + 1, (9, 13, channels))
    samples[:3] = colour = [max(1, white - 1)] * channels
    (tmp_path / "a.png").write_bytes(png_with_a_transparent_colour(samples, bits, colour))
    alpha = (samples != colour).any(-1, keepdims=True)
    wanted = np.dstack([np.broadcast_to(alpha * samples / white, (9, 13, 3)), alpha])
    np.testing.assert_allclose(premultiplied(read_image(tmp_path / "a.png")), wanted, atol=1e-6)


@pytest.mark.parametrize(
    "start, words", [(b"v/1\x01", "pip install av"), (b"version https://git-lfs.", "git lfs pull")]
)
def test_what_cannot_be_read_is_named_with_its_cure(tmp_path, monkeypatch, start, words):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    (tmp_path / "a.exr").write_bytes(start)
    with pytest.raises(UserError, match=words):
        read_image(tmp_path / "a.exr")


def test_a_phones_108_megapixels_bring_no_warning(tmp_path):
    Image.new("1", (12000, 9000)).save(tmp_path / "large.png")
    program = "import pathlib, splat_ssim.support.imagefile as f;"
    program += "print(f.image_size(pathlib.Path('large.png')))"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert (done.stdout.strip(), done.stderr) == (b"(12000, 9000)", b"")
