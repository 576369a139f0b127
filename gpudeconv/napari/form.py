"""The widget's fields: flags of `run`, filled in from a layer."""

from typing import Any

from qtpy.QtWidgets import QCheckBox, QComboBox, QFormLayout, QLineEdit

from gpudeconv.io import Stack
from gpudeconv.pipeline import optics
from gpudeconv.pipeline.settings import FIELDS, MODALITIES, Settings

_LABELS = {
    "na": "Numerical aperture",
    "immersion": "Immersion",
    "emission": "Emission, nm",
    "excitation": "Excitation, nm",
    "pinhole": "Pinhole, Airy units",
    "voxel_size": "Voxel size, µm",
    "psf": "Or a PSF file",
    "upsample": "Finer z step by",
}
_OPTICS = ("modality", "na", "immersion", "emission", "excitation", "pinhole")


class Form(QFormLayout):
    def __init__(self) -> None:
        super().__init__()
        self.modality, self.fit = QComboBox(), QCheckBox("Fit the optics to the stack")
        self.modality.addItems(["", *MODALITIES[:-1]])
        self.addRow("Microscope", self.modality)
        self.fields = {name: QLineEdit() for name in _LABELS}
        for name, field in self.fields.items():
            field.setToolTip(FIELDS[name].metadata["help"])
            self.addRow(_LABELS[name], field)
        self.fit.setChecked(True)
        self.addRow(self.fit)
        self._filled = self._texts()

    def fill(self, stack: Stack) -> None:
        """What the file states is text, and what would be assumed is a placeholder."""
        found = optics.resolved(stack.channels[0], Settings(), (0, (0,), 1))
        self.modality.setCurrentIndex(max(self.modality.findText(stack.channels[0].modality), 0))
        for name in _OPTICS[1:]:
            each, field = found.get(name), self.fields[name]
            text = f"{each.value:.4g}" if each else ""
            assumed = each is not None and each.origin == optics.ASSUMED
            field.setText("" if assumed else text)
            field.setPlaceholderText(f"{text}, assumed" if assumed else "")
        known = all(stack.voxel_size)
        sizes = ", ".join(f"{size:.4g}" for size in stack.voxel_size) if known else ""
        self.fields["voxel_size"].setText(sizes)
        self.fields["voxel_size"].setPlaceholderText(", ".join(stack.spatial_axes.lower()))
        self._filled |= {
            n: text for n, text in self._texts().items() if n in (*_OPTICS, "voxel_size")
        }

    def settings(self, whole: bool = False) -> dict[str, Any]:
        """Parsed. Unless `whole`, without what the layer states itself, and so more exactly."""
        texts = {n: t for n, t in self._texts().items() if t and (whole or t != self._filled[n])}
        if "psf" in texts:
            texts = {name: text for name, text in texts.items() if name not in _OPTICS}
        parsed = {
            name: FIELDS[name].metadata["parser"](_LABELS.get(name, name), text)
            for name, text in texts.items()
        }
        return parsed | ({} if self.fit.isChecked() else {"fit_psf": False})

    def _texts(self) -> dict[str, str]:
        texts = {name: field.text().strip() for name, field in self.fields.items()}
        return {"modality": self.modality.currentText(), **texts}
