"""Olympus FluoView's OIR. Its library needs Python 3.12."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import oirfile

from gpudeconv.io import units
from gpudeconv.io.planes import PlaneReader, array_reader, series_of
from gpudeconv.io.stack import Channel, Contents


def read(path: Path) -> Contents:
    """Open an OIR file, with the numbered files that continue it."""
    with oirfile.OirFile(path) as file:
        if "Y" not in file.sizes:
            raise ValueError("it holds a line scan, or no pixels")
        scanned = file.xml_metadata.get(oirfile.METADATA.LSMIMAGE, [])
        xml = ElementTree.fromstring(scanned[0] if scanned else "<none/>")
        bands = file.attrs.get("channel_wavelengths", {})
        names = file.coords["C"].tolist() if "C" in file.coords else list(bands)
        steps = file.coord_scales
        stacks = series_of(
            path,
            partial(_open, path),
            dict(zip(_axes(file), file.shape, strict=True)),
            file.dtype,
            [units.micrometres(steps.get(axis), "um") for axis in "ZYX"],
            [_channel(xml, name, bands.get(name, ())) for name in names] if scanned else [],
            time_step=units.seconds(steps.get("T"), "s"),
        )
        return Contents("OIR", stacks, [path, *map(Path, file.companion_files)])


def _axes(file: Any) -> list[str]:
    return ["C" if axis == "S" else axis for axis in file.dims]


def _channel(xml: ElementTree.Element, name: str, band: tuple[Any, ...]) -> Channel:
    own = [each for each in xml.iterfind(".//{*}channel") if each.findtext("{*}name") == name]

    def first(tag: str) -> str | None:
        return next(filter(None, (each.findtext(f".//{{*}}{tag}") for each in own)), None)

    lasers = xml.findall(".//{*}imagingMainLaser[@enable='true']")
    lasers = [each for each in lasers if each.get("id") == first("laserDataId")]
    lens = ".//{*}objectiveLens//{*}"
    return Channel(
        name=first("dyeName") or name,
        modality="transmitted" if first("deviceName") == "TD" else "confocal",
        band=band if band and all(band) else None,
        excitation=units.nanometres(lasers[0].findtext(".//{*}wavelength")) if lasers else None,
        na=units.number(xml.findtext(lens + "naValue")),
        immersion=units.number(xml.findtext(lens + "refraction"))
        or units.medium(xml.findtext(lens + "immersion")),
        pinhole_diameter=units.number(first("pinholeDiameter")),
    )


@contextmanager
def _open(path: Path) -> Iterator[PlaneReader]:
    with oirfile.OirFile(path) as file:  # it gives only the whole, which goes into a temporary file
        yield array_reader(file.asarray(out="memmap"), _axes(file))
