"""OME-XML: the metadata of OME-TIFF.

ome-types would check it against the schema, which real files often break, and is slow to import.
"""

import math
import re
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from gpudeconv._version import __version__
from gpudeconv.io import marks, units
from gpudeconv.io.stack import Channel, Stack

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "sted": "STED",
    "lightsheet": "SPIM",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "transmitted": "BrightField",
}
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def read(path: Path, text: str) -> list[dict[str, Any]]:
    """For each image, the metadata arguments of `series_of`."""
    root = ElementTree.fromstring(text)
    # A reference or a setting carries the ID of what it refers to.
    defining = (e for e in root.iter() if not e.tag.endswith(("Ref", "Settings")))
    by_id = {element.get("ID"): element for element in defining if element.get("ID")}
    every = root.findall("{*}Instrument/{*}Objective")
    images = []
    for image in root.iterfind("{*}Image"):
        pixels, settings = _child(image, "Pixels"), _child(image, "ObjectiveSettings")
        instrument = by_id.get(_child(image, "InstrumentRef").get("ID"))
        lenses = every if instrument is None else instrument.findall("{*}Objective")
        lens = by_id.get(settings.get("ID"), lenses[0] if len(lenses) == 1 else Element("none"))
        index = units.number(settings.get("RefractiveIndex"))
        optics = {
            "na": units.number(lens.get("LensNA")) or units.aperture(lens.get("Model")),
            "immersion": index
            or units.medium(lens.get("Immersion"))
            or units.medium(settings.get("Medium")),
        }
        # OME leaves open by how much a pinhole is magnified. Nikon's lie in the lens's image plane.
        nikon = root.get("Creator", "").startswith("nd2")
        zoom = units.number(lens.get("NominalMagnification")) if nikon else None
        found = {
            "name": image.get("Name"),
            "voxel_size": [units.micrometres(*_stated(pixels, f"PhysicalSize{a}")) for a in "ZYX"],
            "time_step": units.seconds(*_stated(pixels, "TimeIncrement", "s")),
            "channels": [_channel(c, optics, zoom, by_id) for c in pixels.iterfind("{*}Channel")],
        }
        _add_places(found, image, pixels)
        for reference in image.iterfind("{*}AnnotationRef"):
            annotation = by_id.get(reference.get("ID"))
            if annotation is not None and annotation.get("Namespace") == marks.KEY:
                found |= marks.opened(path, annotation.findtext("{*}Value"))
        images.append(found)
    return images


def companion(text: str) -> str | None:
    """The file that holds the metadata, if this one has only pixels."""
    return _child(ElementTree.fromstring(text), "BinaryOnly").get("MetadataFile")


def first_file(text: str) -> str | None:
    return next(
        (e.get("FileName") for e in ElementTree.fromstring(text).iterfind(".//{*}UUID")), None
    )


def most_planes(text: str) -> int:
    """The planes that the largest image claims."""
    every = ElementTree.fromstring(text).iterfind("{*}Image/{*}Pixels")
    return max((math.prod(int(p.get(f"Size{a}", 1)) for a in "ZCT") for p in every), default=0)


def write(stacks: Sequence[Stack], dtype_names: Sequence[str]) -> str:
    """The description of a file that holds these stacks' planes in the order T, C, Z."""
    root = Element(
        "OME", xmlns=_SCHEMA, Creator=f"gpudeconv {__version__}", UUID=f"urn:uuid:{uuid.uuid4()}"
    )
    lenses = _add(root, "Instrument", ID="Instrument:0")
    annotations, first_plane = Element("StructuredAnnotations"), 0
    for i, (stack, dtype) in enumerate(zip(stacks, dtype_names, strict=True)):
        _add(lenses, "Objective", ID=f"Objective:{i}", LensNA=stack.channels[0].na)
        image = _add(root, "Image", ID=f"Image:{i}", Name=stack.name)
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(
            image,
            "ObjectiveSettings",
            ID=f"Objective:{i}",
            RefractiveIndex=stack.channels[0].immersion,
        )
        sizes = {f"Size{axis}": stack.sizes.get(axis, 1) for axis in "XYZCT"}
        pixels = _add(
            image,
            "Pixels",
            ID=f"Pixels:{i}",
            DimensionOrder="XYZCT",
            Type={"float32": "float", "float64": "double"}.get(dtype, dtype),
            TimeIncrement=stack.time_step,
            **sizes,
            **{
                f"PhysicalSize{a}": s
                for a, s in zip(stack.spatial_axes, stack.voxel_size, strict=True)
            },
        )
        for c, channel in enumerate(stack.channels):
            _add(
                pixels,
                "Channel",
                ID=f"Channel:{i}:{c}",
                SamplesPerPixel=1,
                Name=channel.name,
                AcquisitionMode=_MODES.get(channel.modality or ""),
                EmissionWavelength=channel.emission,
                ExcitationWavelength=channel.excitation,
            )
        planes = sizes["SizeZ"] * sizes["SizeC"] * sizes["SizeT"]
        _add(pixels, "TiffData", IFD=first_plane, PlaneCount=planes)
        first_plane += planes
        if stack.position:
            place: dict[str, Any] = {
                f"Position{a}": p for a, p in zip("ZYX", stack.position, strict=True)
            }
            place |= {f"{key}Unit": "µm" for key, value in place.items() if value is not None}
            _add(pixels, "Plane", TheZ=0, TheT=0, TheC=0, **place)
        _add(image, "AnnotationRef", ID=f"Annotation:{i}")
        note = _add(annotations, "CommentAnnotation", ID=f"Annotation:{i}", Namespace=marks.KEY)
        content = marks.mark(stack)
        _add(note, "Value").text = marks.as_text(content)
    root.append(annotations)
    # A TIFF tag holds ASCII; anything else goes in as character references.
    return (
        '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii").decode()
    )


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    stated = {k: _NOT_XML.sub("\ufffd", str(v)) for k, v in attributes.items() if v is not None}
    return SubElement(parent, tag, stated)


def _child(parent: Element, tag: str) -> Element:
    return next(parent.iterfind("{*}" + tag), Element(tag))


def _stated(element: Element, name: str, unit: str = "um") -> tuple[str | None, str]:
    return element.get(name), element.get(f"{name}Unit", unit)


def _add_places(found: dict[str, Any], image: Element, pixels: Element) -> None:
    def place(element: Element, prefix: str) -> list[float | None]:
        stated = (_stated(element, f"{prefix}{axis}") for axis in "ZYX")
        return [units.signed(v, "um" if unit == "reference frame" else unit) for v, unit in stated]

    planes = pixels.findall("{*}Plane[@TheT='0'][@TheC='0']")
    places = {plane.get("TheZ"): place(plane, "Position") for plane in planes}
    first = places.get("0", [None] * 3)
    found["position"] = units.position(first, "um") or units.position(
        place(_child(image, "StageLabel"), ""), "um"
    )
    second = places.get("1", [None])[0]
    step = None if first[0] is None or second is None else second - first[0]
    found["reversed_z"] = units.runs_backwards(pixels.get("PhysicalSizeZ")) or units.runs_backwards(
        step
    )
    found["voxel_size"][0] = found["voxel_size"][0] or units.micrometres(step, "um")


def _channel(
    element: Element, optics: dict[str, Any], zoom: float | None, by_id: dict[Any, Element]
) -> Channel:
    def linked(path: str) -> list[Element]:
        return [by_id[e.get("ID")] for e in element.iterfind(path) if e.get("ID") in by_id]

    def wavelength(holder: Element, name: str) -> float | None:
        return units.nanometres(*_stated(holder, name, "nm"))

    filters = linked("{*}LightPath/{*}EmissionFilterRef")
    for each in linked("{*}FilterSetRef"):
        filters += [by_id.get(e.get("ID"), e) for e in each.iterfind("{*}EmissionFilterRef")]
    ranges = (_child(each, "TransmittanceRange") for each in filters)
    ends = ((wavelength(each, "CutIn"), wavelength(each, "CutOut")) for each in ranges)
    band = next(((low, high) for low, high in ends if low and high), None)
    sources = [_child(element, "LightSourceSettings"), *linked("{*}LightSourceSettings")]
    laser = next(filter(None, (wavelength(each, "Wavelength") for each in sources)), None)
    emission = wavelength(element, "EmissionWavelength")
    diameter = units.micrometres(*_stated(element, "PinholeSize"))
    contrast = element.get("ContrastMethod", "Fluorescence")
    lit_through = element.get("IlluminationType") == "Transmitted" or contrast not in (
        "Fluorescence",
        "Other",
    )
    return Channel(
        name=element.get("Name") or element.get("Fluor"),
        modality="transmitted"
        if lit_through and not emission
        else units.modality(element.get("AcquisitionMode")),
        emission=emission,
        excitation=wavelength(element, "ExcitationWavelength") or laser,
        band=band,
        pinhole_diameter=diameter,
        pinhole=units.airy_units(diameter and zoom and diameter / zoom, emission, optics["na"]),
        **optics,
    )
